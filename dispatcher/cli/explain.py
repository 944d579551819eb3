"""`dispatcher explain`: why a job is waiting, or was slow."""

import click

from dispatcher.cli.client import Client, Json
from dispatcher.cli.connect import client_options
from dispatcher.cli.terminal import moment, print_json, print_table, say, span


@click.command()
@click.argument("job_id", metavar="JOB")
@client_options
def command(client: Client, job_id: str, as_json: bool) -> None:
    """Say why a job is waiting, what is in its way, and what has happened to it.

    It splits the job's time into waiting, by reason, and loading, reading, writing and paused. JOB is an
    answer's id, or its X-Request-Id header. `dispatcher status --slower-than 10s` finds slow ones.

    Its index is its rank by the policy, and the highest goes first. The cut-off is the lowest index among
    the running jobs that it could displace.
    """
    answer = client.request("GET", "jobs", job_id, "explain")
    (print_json if as_json else _print_explanation)(answer)


def _print_explanation(answer: Json) -> None:
    job, limit = answer["job"], answer["limit"]
    say(f"Job {job['id']} of {job['user']} on {job['network']} is {job['state']}.")
    if job["state"] not in ("completed", "failed", "cancelled"):
        say(answer["reason"])
    say()
    facts = {
        "age": span(job["age"]),
        "processed": span(job["processed"]),
        "index": None if answer["index"] is None else f"{answer['index']:.5g}",
        "cut-off": None if answer["cutoff"] is None else f"{answer['cutoff']:.5g}",
        "jobs ahead": answer["ahead"],
        "bound by": limit and _describe(limit),
        "tokens": job["usage"] and _tokens(job["usage"], answer.get("engine_cached_tokens")),
        "key": job["key"],
        "error": job["error"],
    }
    print_table(fact for fact in facts.items() if fact[1] is not None)
    say()
    age = job["age"] or 1
    parts = (
        (span(one["seconds"]), f"{one['seconds'] / age:.0%}", f"{one['phase']} {one['text']}")
        for one in answer["times"]
    )
    print_table(parts, ("took", "share", "phase"))
    if answer["history"]:
        say()
        rows = ((moment(step["at"]), step["event"], step["detail"]) for step in answer["history"])
        print_table(rows, ("time", "event", "detail"))


def _tokens(usage: Json, engine_cached: int | None) -> str:
    counts = {
        "read": usage["prompt_tokens"],
        "cached": usage["cached_tokens"],
        "written": usage["output_tokens"],
    }
    text = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count is not None)
    return (
        text
        if engine_cached in (None, counts["cached"])
        else f"{text} (the engine had {engine_cached:,} cached)"
    )


def _describe(limit: Json) -> str:
    place = {"server": "the server", "machines": f"the machines of {limit['name']}"}.get(limit["level"])
    place = place or f"{limit['level']} {limit['name']}"
    return f"{place}: {limit['used']} of {limit['size']} places in use"
