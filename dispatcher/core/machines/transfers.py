"""Saves, restores and emptyings, from the plan's decision to the engine's answer.

A transfer first waits for the store to hold its files as `writing`, and then for its agent. Meanwhile its
engine is sent nothing else. The request that it is for goes on waiting, and the next plan finds the cache as
the transfer has left it. So whatever fails costs only a cold read.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from dispatcher.beliefs.cache import Conversation
from dispatcher.beliefs.disk import Disk
from dispatcher.beliefs.files import File
from dispatcher.beliefs.slot_cache import SlotCache
from dispatcher.core.effects import FilesKept, OfferId, SendTransfer
from dispatcher.core.entities import Entry, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle, record
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import CHUNK, TYPICAL, Restore, Save
from dispatcher.protocol.disk import Action, Outcome, Step, Transfer

_SKIPPED, _UNANSWERED = Outcome("skipped"), Outcome("failed")
_REST_SECONDS = 60.0  # at least, after an emptying has failed


@dataclass(slots=True, eq=False)
class _Step:
    step: Step
    file: File
    conversation: Conversation | None = None  # that is saved, or that a restore puts in the slot
    before: File | None = None  # the record that a save has replaced


@dataclass(slots=True, eq=False)
class _Transfer:
    offer: Offer
    disk: Disk
    cache: SlotCache
    entry: Entry | None  # that waits for it
    signature: str
    began_at: float
    loads: bool
    steps: list[_Step] = field(default_factory=list)
    deadline: float = 0.0
    is_sent: bool = False


class Transfers:
    def __init__(self, jobs: Lifecycle) -> None:
        self._jobs = jobs
        self._files = jobs.files
        self._numbers = itertools.count(1)
        self._out: dict[int, _Transfer] = {}

    def begin(
        self,
        offer: Offer,
        now: float,
        saves: Sequence[Save] = (),
        restore: Restore | None = None,
        erase: int | None = None,
        entry: Entry | None = None,
    ) -> bool:
        """Stale files are emptied through the slot to `erase`, or the restore's. False: it has no step."""
        engine = offer.engine
        disk, cache, pace = engine.disk, engine.cache, engine.pace or TYPICAL
        assert disk is not None and isinstance(cache, SlotCache)
        transfer = _Transfer(offer, disk, cache, entry, disk.facts.signature, now, not engine.is_loaded)
        file = self._files.by_name.get(restore.file) if restore and restore.slot in cache.idle else None
        restoring = []
        if restore and file and entry and self._files.is_whole(file):
            restoring.append(self._restoring(transfer, entry, restore, file, now))
            transfer.signature, erase = file.signature, restore.slot
        for save in saves:
            self._add_save(transfer, save.slot, now)
        if erase is not None:
            stale = self._files.to_empty(disk.place)[: k.SOME]
            transfer.steps += (self._step("empty", one, erase) for one in stale)
        transfer.steps += restoring
        if not transfer.steps:
            return False

        seconds = sum(
            disk.seconds(one.step.action, one.file.tokens * (one.step.action != "empty"), pace)
            for one in transfer.steps
        )
        transfer.deadline = now + 2 * k.TIMING_ERROR  # for the store, which must not hold up a request
        engine.begin_transfer(seconds, now)
        self._out[number := next(self._numbers)] = transfer
        self.keep(number)
        return True

    def _add_save(self, transfer: _Transfer, slot: int, now: float) -> None:
        files, disk, saved = self._files, transfer.disk, transfer.cache.idle.get(slot)
        if saved is None or not files.may_write(saved.user, size := disk.size_of(saved), now):
            return
        file = File(
            name="",
            state="writing",
            place=disk.place,
            model=disk.model,
            signature=disk.facts.signature,
            user=saved.user,
            is_listed=saved.user in files.terms.users,
            job=saved.job,
            hashes=files.hashes_of(saved.blocks),
            tokens=round(saved.tokens),
            size=size,
            saved_at=now,
            used_at=now,
        )
        if name := files.name_for(file, saved.file, now):
            file.name, before = name, files.by_name.get(name)
            file.size = max(size, before.size if before else 0)
            files.put(file)
            files.count_written(file.size, now)
            transfer.steps.append(self._step("save", file, slot, saved))
            transfer.steps[-1].before = before

    def _restoring(
        self, transfer: _Transfer, entry: Entry, restore: Restore, file: File, now: float
    ) -> _Step:
        generation = entry.generation
        assert generation is not None
        blocks = generation.prompt.blocks[: self._files.common(file, generation.prompt.blocks)]
        restored = Conversation(blocks, file.tokens, generation.block_tokens, None, now, file.job, file.user)
        restored.file, restored.on_disk, restored.restored = file, file.tokens, (generation.id, restore)
        generation.restoring_on, file.used_at = transfer.offer.engine.name, now
        self._files.put(file)
        return self._step("restore", file, restore.slot, restored)

    def _step(self, action: Action, file: File, slot: int, conversation: Conversation | None = None) -> _Step:
        """Until its transfer has ended, no other step may write the file."""
        self._files.in_use[file.name] += 1
        return _Step(Step(action, file.name, slot), file, conversation)

    def keep(self, number: int = 0) -> None:
        """Have the store take the records that have changed. The transfer of this number waits for that."""
        files = self._files
        if files.changed or number:
            records = {name: files.by_name.get(name) for name in sorted(files.changed)}
            self._jobs.effects.append(FilesKept(records, files.written, number))
            files.changed.clear()
            for offer in self._jobs.fleet.offers:
                offer.engine.version += offer.engine.disk is not None

    def kept(self, number: int, now: float) -> None:
        if (transfer := self._out.get(number)) is None:
            return
        # A step that takes longer than the prefill is of no use. But an engine takes each only between two of
        # its own, and may have to load its model first.
        pace = transfer.offer.engine.pace or TYPICAL
        prefill = sum(one.file.tokens for one in transfer.steps if one.conversation) * pace.prefill
        chunk = min(CHUNK, sum(run.uncached for run in transfer.offer.engine.prefilling))
        batches = (len(transfer.steps) + 1) * (pace.step + chunk * pace.prefill)
        seconds = k.TEST_SECONDS + prefill + k.ALIKE * batches + k.LONG_MEMORY * transfer.loads
        transfer.is_sent, transfer.deadline = True, now + seconds
        steps, offer = [one.step for one in transfer.steps], transfer.offer
        told = Transfer(transfer.signature, steps, min(seconds, k.SOME * k.LONG_MEMORY))
        self._jobs.effects.append(SendTransfer(OfferId(offer.agent.id, offer.told.id), number, told))

    def expire(self, now: float) -> None:
        for number, transfer in list(self._out.items()):
            if now >= transfer.deadline or transfer.offer not in self._jobs.fleet.offers:
                self.ended(number, None, now)

    def ended(self, number: int, outcomes: Sequence[Outcome] | None, now: float) -> None:
        """`outcomes` is None if no answer has come, and then the engine may have done any part of it."""
        if (transfer := self._out.pop(number, None)) is None:
            return
        disk, steps = transfer.disk, transfer.steps
        if not transfer.is_sent:
            disk.rest("the store is slow to record its files", k.TEST_SECONDS, now)
        if outcomes is None or len(outcomes) != len(steps):
            outcomes = [_UNANSWERED if transfer.is_sent else _SKIPPED] * len(steps)
        self._files.in_use -= Counter(one.file.name for one in steps)
        for one, outcome in zip(steps, outcomes, strict=True):
            disk.totals.failures += outcome.state == "failed"
            (self._saved if one.step.action == "save" else self._overwrote)(transfer, one, outcome, now)
        stall = sum(outcome.seconds for outcome in outcomes)
        transfer.offer.engine.end_transfer(stall, transfer.began_at if transfer.loads else None, now)
        if transfer.entry and (generation := transfer.entry.generation):
            generation.transfers += 1 if transfer.is_sent else k.MOST_RESTARTS
            generation.restoring_on, generation.promised = None, transfer.entry.assignment is None
            transfer.offer.engine.savings.book_disk(
                -stall, generation, transfer.offer.engine.runs.values(), now
            )
        self.keep()

    def _saved(self, transfer: _Transfer, step: _Step, outcome: Outcome, now: float) -> None:
        files, file, saved = self._files, step.file, step.conversation
        assert saved is not None
        # With another number of tokens, it is another client's conversation.
        is_ours = outcome.tokens and abs(outcome.tokens - saved.tokens) <= (saved.error or 0)
        if outcome.state == "done" and is_ours:
            files.count_written(outcome.size - file.size, now)
            file.state, file.tokens, file.size = "whole", outcome.tokens, outcome.size
            files.put(file)
            transfer.disk.timed("save", outcome)
            saved.file, saved.on_disk = file, saved.tokens
            return
        if transfer.is_sent:
            saved.error = None  # it isn't where we thought, or can't be saved
        if outcome.state == "skipped":
            files.count_written(-file.size, now)
            if step.before:
                files.put(step.before)
            else:
                files.emptied(file.name)
            return
        if outcome.state == "done":
            file.size = outcome.size
            transfer.cache.put(step.step.slot, None)
        else:
            transfer.disk.save_failed(now)
        files.discard(file, now)

    def _overwrote(self, transfer: _Transfer, step: _Step, outcome: Outcome, now: float) -> None:
        """A restore or an emptying has ended."""
        files, file, disk, restored = self._files, step.file, transfer.disk, step.conversation
        is_done = outcome.state == "done" and outcome.tokens == (file.tokens if restored else 0)
        if outcome.state != "skipped":
            transfer.cache.put(step.step.slot, restored if is_done else None)
        if restored is None:
            if is_done:
                files.emptied(file.name)
            elif transfer.is_sent:
                disk.tidy_at = now + max(_REST_SECONDS, now - file.used_at)  # each try may cost a slot
        elif is_done:
            disk.timed("restore", outcome)
            files.learn_folders(disk.place, file.place, True, now)
            if transfer.entry and transfer.entry.outcome is None:
                detail = f"{outcome.tokens:,} tokens, {outcome.size / 1e6:,.1f} MB, on {transfer.offer.name}"
                record(transfer.entry.job, now, "restored", detail)
        elif outcome.state == "failed" and outcome is not _UNANSWERED and disk.place != file.place:
            files.learn_folders(disk.place, file.place, False, now)
        elif outcome.state != "skipped" and files.is_whole(file):
            files.discard(file, now)  # it may even have crashed the engine
