"""Synthetic users, who submit as the paper's model says."""

import asyncio
import contextlib
import math
import random

from dispatcher.api.port import Submission
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.leadership import Leadership

_DEFAULT_ARRIVAL = 0.05


async def run_demo(leader: Leadership) -> None:
    """Each listed user asks at their `arrival` rate. Follows reloads."""
    while not leader.stopping:
        config = leader.config
        users = [
            (name, user, settings.arrival)
            for name, network in config.networks.items()
            for user, settings in network.users.items()
        ]
        # With no rate in the whole config, everything is being learned: give it something to learn.
        fallback = None if any(arrival for _, _, arrival in users) else _DEFAULT_ARRIVAL
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(_user(leader, network, user, rate))
                for network, user, arrival in users
                if (rate := arrival or fallback)
            ]
            while leader.config is config and not leader.stopping:
                await asyncio.sleep(0.1)
            for task in tasks:
                task.cancel()


async def _user(leader: Leadership, network: str, user: str, arrival: float) -> None:
    """In the model a job ends on a slot boundary, so this user's slots start anew when its job ends."""
    slot = leader.config.slot
    request = Submission(user, network, b"null", "demo")
    job: Job | None = None
    pause = slot * _slots_without_request(arrival)
    while True:
        if job is None:
            await asyncio.sleep(pause)
        elif await _finishes_within(leader, job, pause):
            job, pause = None, slot * _slots_without_request(arrival)
            continue
        with contextlib.suppress(Refused):
            job = await leader.intake.submit(request)
        pause = slot * (1 + _slots_without_request(arrival))


async def _finishes_within(leader: Leadership, job: Job, seconds: float) -> bool:
    await leader.intake.changed(job, seconds)
    return job.finished


def _slots_without_request(arrival: float) -> int:
    return 0 if arrival == 1 else int(math.log1p(-random.random()) / math.log1p(-arrival))
