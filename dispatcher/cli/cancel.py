"""`dispatcher cancel`: cancels a job."""

import click

from dispatcher.cli.client import Client, Exit, Failure
from dispatcher.cli.connect import client_options
from dispatcher.cli.terminal import print_json, say


@click.command()
@click.argument("job_id", metavar="JOB")
@client_options
def command(client: Client, job_id: str, as_json: bool) -> None:
    """Cancel a job. Exits with status 1 if it had already completed or failed."""
    job = client.request("DELETE", "jobs", job_id)
    if as_json:
        print_json(job)
    if job["state"] != "cancelled":
        raise Failure(f"job {job['id']} had already {job['state']}", Exit.FAILED)
    if not as_json:
        say(f"Cancelled {job['id']}")
