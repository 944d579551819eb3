"""The daemon's jobs as a CSV trace that is safe to open in a spreadsheet."""

import hashlib
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TextIO

from dispatcher.beliefs.prompt import BYTES_PER_TOKEN, Prompt
from dispatcher.common.spreadsheet import as_csv
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job, Usage

HEADER = (
    "submitted_at,network,user,state,processed_seconds,finished_at,preemptions,id,"
    "machine,started_at,first_token_at,prompt_tokens,cached_tokens,output_tokens,"
    "weight,parallel,capacity,machine_slots,machine_memory,block_tokens,hash_ids,"
    "session_id,delay_ms,finish_reason,pausable,machine_slotted"
)
_HASH_BYTES = 5


class HistoryWriter:
    """`config` gives the weights and limits, which the store doesn't keep."""

    def __init__(self, file: TextIO, config: Config) -> None:
        self._config = config
        # The salt is never shown or kept, so nobody can test a guess at a prompt against the hashes.
        self._salt = secrets.token_bytes(32)
        self._file = file
        file.write(HEADER + "\n")

    def write(self, jobs: Iterable[Job]) -> None:
        self._file.write(as_csv(map(self._row, jobs)))

    def _row(self, job: Job) -> tuple[object, ...]:
        usage, tokens = job.usage or Usage(), job.usage and job.usage.prompt_tokens
        if tokens is None and job.prompt:
            tokens = job.prompt.size // BYTES_PER_TOKEN
        return (
            _time(job.submitted_at),
            job.network,
            job.user,
            job.state,
            round(job.processed, 6),
            _time(job.finished_at),
            job.preemptions,
            job.id,
            job.agent or "",
            _time(job.started_at),
            _time(usage.first_token_at),
            tokens,
            usage.cached_tokens,
            job.usage and usage.output_tokens,
            *self._settings(job),
            usage.engine_slots,
            usage.engine_memory,
            *(self._blocks(job.prompt, tokens) if job.prompt and tokens else (None, None)),
            (usage.session or job.id) if job.usage else "",
            None if usage.gap is None else round(max(usage.gap, 0) * 1000, 3),
            usage.ending,
            job.usage and int(usage.pausable),
            job.usage and int(usage.engine_slotted),
        )

    def _settings(self, job: Job) -> tuple[float | None, int | None, int | None]:
        config = self._config
        network = config.networks.get(job.network) or (
            None if config.is_spelt_out else config.network_for_model
        )
        user = network and network.users.get(job.user, network.default_user)
        if not network or not user:
            return None, None, None
        capacity = min(filter(None, (network.capacity, config.capacity)), default=None)
        return user.weight, user.parallel or network.parallel, capacity

    def _blocks(self, prompt: Prompt, tokens: int) -> tuple[int, str]:
        """The tokens in a block, and the hashes. Each stands for all the text up to its block's end."""
        digests = (
            hashlib.blake2b(b"%d" % block, key=self._salt, digest_size=_HASH_BYTES).digest()
            for block in prompt.blocks
        )
        ids = ",".join(str(int.from_bytes(digest)) for digest in digests)
        return max(1, round(prompt.block_size * tokens / prompt.size)), f"[{ids}]"


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")
