"""`dispatcher status`: the whole system, one job, or a list of jobs."""

from datetime import datetime
from typing import Any

import click

from dispatcher.cli.client import Client, Json
from dispatcher.cli.connect import client_options
from dispatcher.cli.machines import print_machines
from dispatcher.cli.options import timeout_option
from dispatcher.cli.terminal import moment, print_json, print_result, print_table, say, span
from dispatcher.cli.waiting import noting_ctrl_c, outcome, require_completed
from dispatcher.core.jobs.job import FINISHED, OPEN

_LONGEST_PAGE = 1000
_DEFAULT_LIMIT = 50
_HEALTH = {"ok": "Healthy", "down": "Failing"}  # as the status page names them


def when(text: str) -> str:
    """An option's type. A date is in the zone in which times are printed, and the daemon judges the rest."""
    try:
        return datetime.fromisoformat(text).astimezone().isoformat()
    except (ValueError, OverflowError):
        return text


@click.command()
@click.argument("job_id", metavar="[JOB]", required=False)
@click.option("--wait", is_flag=True, help="Wait until JOB has finished.")
@timeout_option
@click.option("--list", "listing", is_flag=True, help="List jobs, newest first.")
@click.option("--user", "-u", help="List this user's jobs.")
@click.option("--network", "-n", help="List this network's jobs.")
@click.option("--state", type=click.Choice(OPEN + FINISHED), multiple=True, help="List jobs in this state.")
@click.option("--since", type=when, help="List jobs sent since then, such as 2h or 2026-03-01T09:30.")
@click.option("--until", type=when, help="List jobs sent before then.")
@click.option("--slower-than", metavar="TIME", help="List jobs that took at least this long, slowest first.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help=f"List N jobs. Default: {_DEFAULT_LIMIT}.")
@client_options
def command(
    client: Client,
    job_id: str | None,
    wait: bool,
    timeout: float | None,
    listing: bool,
    as_json: bool,
    **filters: Any,
) -> None:
    """Show the networks, agents and open jobs. With JOB, show that job and its result."""
    filters["state"] = ",".join(filters["state"]) or None
    listing = listing or any(value is not None for value in filters.values())
    waiting = wait or timeout is not None
    if job_id is not None and listing:
        raise click.UsageError("Give a JOB or the options of a list, not both.")
    if job_id is None and waiting:
        raise click.UsageError("Name the JOB to wait for.")
    if job_id is not None:
        job = client.request("GET", "jobs", job_id)
        if waiting:
            with noting_ctrl_c(f"job {job['id']}"):
                job = outcome(client, job, timeout)
        (print_json if as_json else _print_job)(job)
        if waiting:
            require_completed(job)
    elif listing:
        (print_json if as_json else _print_list)(_find(client, filters))
    else:
        (print_json if as_json else _print_overview)(client.request("GET", "status"))


def _find(client: Client, filters: Json) -> Json:
    limit = filters["limit"] or _DEFAULT_LIMIT
    jobs: list[Json] = []
    cursor = None
    while True:
        query = {**filters, "limit": min(limit - len(jobs), _LONGEST_PAGE), "cursor": cursor}
        page = client.request("GET", "jobs", query=query)
        jobs += page["jobs"]
        cursor = page["next"]
        if cursor is None or len(jobs) >= limit:
            return {"jobs": jobs, "next": cursor}


def _print_job(job: Json) -> None:
    rows = {key: job[key] for key in ("id", "state", "error", "user", "network", "agent")}
    rows |= {"age": span(job["age"]), "processed": span(job["processed"])}
    rows |= {key: job[key] for key in ("preemptions", "attempt")}
    for event in ("submitted", "started", "finished", "deadline"):
        rows[event] = job[f"{event}_at"] and moment(job[f"{event}_at"])
    print_table(row for row in rows.items() if row[1] is not None)
    if job["result"] is not None:
        say()
        print_result(job["result"])


def _print_list(found: Json) -> None:
    if not found["jobs"]:
        say("No jobs match.", err=True)
        return
    _print_jobs(found["jobs"], "submitted", [moment(job["submitted_at"]) for job in found["jobs"]])
    if found["next"]:
        say("There are more; raise --limit to see them.", err=True)


def _print_jobs(jobs: list[Json], last_title: str, last_column: list[str]) -> None:
    keys = ("id", "user", "network", "state", "agent")
    rows = (
        (*(job[key] for key in keys), span(job["age"]), job["preemptions"], last)
        for job, last in zip(jobs, last_column, strict=True)
    )
    print_table(rows, ("job", *keys[1:], "age", "preemptions", last_title))


def _usable(shown: Json) -> str:
    return f"{shown['usable_capacity']}{'' if shown['capacity_known'] else '+'}"


def _print_overview(status: Json) -> None:
    health = status["health"]
    say(f"{_HEALTH.get(health['state']) or health['state'].capitalize()}: {health['cause']}")
    say(
        f"{status['running']} of {_usable(status)} running, {status['waiting']} waiting; "
        f"policy {status['policy']}, {span(status['slot'])} slots"
    )
    if status["weighted_age"] is not None:
        slot, bound = status["slot"], status["lower_bound"]
        beside = "" if bound is None else f" (the lower bound in theory: {bound * slot:.2f} s)"
        say(f"Recent weighted age: {status['weighted_age'] * slot:.2f} s{beside}")
    for problem in health["others"]:
        say(problem)
    say()
    rows = ((one["name"], one["running"], one["waiting"], _usable(one)) for one in status["networks"])
    print_table(rows, ("network", "running", "waiting", "capacity"))
    say()
    if status["agents"]:
        keys = ("name", "network", "state", "running", "slots")
        print_table(([agent[key] for key in keys] for agent in status["agents"]), ("agent", *keys[1:]))
    else:
        say("No agent is connected.")
    if troubled := [machine for machine in status["machines"] if machine["reason"]]:
        say()
        print_machines(troubled)
    for agent in status["agents"]:
        if advice := (agent["engine"] or {}).get("advice"):
            share = agent["engine"]["rereading"]
            say(f"{agent['name']} spends {share:.0%} of its time reading prompts again. {advice}")
        if disk := (agent["engine"] or {}).get("disk"):
            kept = f"keeps {disk['files']} session(s) in {disk['bytes_kept'] / 1e6:,.0f} MB"
            say(f"{agent['name']} {kept}, and restores have spared it {span(disk['spared_seconds'])}.")
            if disk["trouble"]:
                say(f"It saves nothing now: {disk['trouble']}.")
    if status["jobs"]:
        say()
        _print_jobs(status["jobs"], "index", [f"{job['index']:.5g}" for job in status["jobs"]])
