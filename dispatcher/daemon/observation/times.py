"""Where a job's time went, in an operator's words."""

from typing import Any

from dispatcher.core.jobs.job import IN_SERVICE, Job

# In the order in which a job meets them. From `room` to `probe` they are the reasons of the engines' plan.
_WORDS = {
    "backlog": "behind its user's other jobs",
    "no_machine": "while its model had no healthy machine",
    "queue": "for its turn",
    "room": "for room in an engine's cache",
    "swap": "for another model's answers to end",
    "slots": "for a free slot",
    "capacity": "for a place within the capacity",
    "memory": "for an engine's memory",
    "prefill": "behind other prompts",
    "decode": "for answers that its prompt would have stalled",
    "disk": "while an engine saved or restored another session",
    "saving": "while the sessions that it displaced were saved",
    "restoring": "while its session was restored from the disk",
    "making_way": "for another job to be paused",
    "probe": "while engines were being timed",
    "loading": "its model",
    "reading": "its prompt",
    "writing": "its answer",
    "running": "on its machine",
    "paused": "for another job, or to move",
    "retry": "to start again after a machine lost it",
    "restart": "for a daemon to take over",
    "": "by the older release that ran it",
}


def time_split(job: Job, now: float) -> list[dict[str, Any]]:
    """The parts add up to its age."""
    times = job.times(now if job.finished_at is None else job.finished_at)
    parts = []
    for phase in (phase for phase in _WORDS | times if phase in times):
        kind = phase if phase in (*IN_SERVICE, "paused") else "waiting" if phase else "unrecorded"
        reason, seconds = phase if kind == "waiting" else None, round(times[phase], 6)
        parts.append({"phase": kind, "reason": reason, "seconds": seconds, "text": _WORDS.get(phase, "")})
    return parts
