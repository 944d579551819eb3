"""What a report says of each job: output goes inside it while the link has room, and otherwise in parts."""

from collections.abc import Iterable

import msgspec

from dispatcher.agent.local_job import LocalJob
from dispatcher.protocol.messages import JobReport
from dispatcher.protocol.parts import ALWAYS_FITS, Channel

SMALL_JOB = 2**12  # bytes of log and result that the last report repeats, in case they were lost


def describe_jobs(
    jobs: Iterable[LocalJob], channel: Channel | None, now: float, last: bool
) -> tuple[list[JobReport], bool]:
    """The entries, and whether another report should follow at once. With no channel, all goes inside."""
    if channel is None:
        return [job.describe(now, in_full=True) for job in jobs], False
    described, room, again = [], channel.room, False
    for job in jobs:
        if job.parcel is None:
            unsent = job.unsent_bytes
            if unsent <= room or unsent <= (SMALL_JOB if last else ALWAYS_FITS):
                described.append(job.describe(now, in_full=True))
                room -= unsent
                continue
            job.parcel = channel.post(msgspec.json.encode(job.describe(now, in_full=True)))
        held = job.describe(now, in_full=False)
        held.more = True
        if channel.has_arrived(job.parcel):
            channel.withdraw(job.parcel)
            held.parcel, job.parcel, held.more = job.parcel, None, job.unsent_bytes > 0
            again |= held.more
        described.append(held)
    return described, again
