"""What is believed about one engine's disk: what a save and a restore take, and what each would spare."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from dispatcher.beliefs.cache import Conversation, hit
from dispatcher.beliefs.files import File, Files
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.run import Run
from dispatcher.beliefs.slot_cache import SlotCache, Use
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Hit, Pace, Restore, Save
from dispatcher.protocol.disk import DiskFacts, Outcome

_REQUEST_SECONDS = 0.005  # that each step takes beside its reading or writing
_UNKNOWN = 0.5  # the chance that llama.cpp's spare memory loses a conversation, until it has shown its ways


@dataclass(slots=True)
class Totals:
    """Since the daemon met the engine."""

    saves: int = 0
    restores: int = 0
    failures: int = 0
    bytes_written: int = 0
    bytes_read: int = 0
    spared_tokens: float = 0.0  # of prefill, by the engine's own counts after restores
    spared_seconds: float = 0.0


class Disk:
    def __init__(self, files: Files, place: str, model: str, facts: DiskFacts) -> None:
        self.files = files
        self.place = place
        self.model = model
        self.facts = facts
        self.totals = Totals()
        self.busy_until: float | None = None  # as expected, while a transfer is out
        self.tidy_at = -math.inf  # when it may next try to empty a file
        self._learned_of = facts.signature
        self._seconds: dict[str, float] = {}  # for a token, by action
        self._token_bytes = self._smallest = 0.0  # the second is the smallest file that it has saved
        self._rest = -math.inf, ""  # until when it saves nothing, and why
        self._useless = 0  # restores in a row after which the engine prefilled the prompt all the same
        self.failures = 0  # of saves, in a row
        self._memory_hits = 0

    def describe(self, place: str, model: str, facts: DiskFacts) -> None:
        """What was learned under one signature says nothing of another."""
        if facts.signature and facts.signature != self._learned_of:
            self._seconds, self._token_bytes, self._learned_of = {}, 0.0, facts.signature
            self._rest, self._useless, self._memory_hits, self._smallest = (-math.inf, ""), 0, 0, 0.0
        self.place, self.model, self.facts = place, model, facts

    def trouble(self, now: float) -> str:
        """Why it saves nothing just now, if it doesn't."""
        if not self.files.terms.budget:
            return "saving is turned off"
        if not self.files.may_write("", self._smallest, now):
            return "`saving.daily_writes` has been used up, or `saving.budget` is too small"
        return self.facts.trouble or (self._rest[1] if now < self._rest[0] else "")

    def size_of(self, conversation: Conversation) -> int:
        """0 until the first save of this model has shown it."""
        alike = (one for one in self.files.whole() if one.signature == self.facts.signature)
        if not self._token_bytes and (file := next(alike, None)):
            self._token_bytes = file.size / file.tokens
        return math.ceil(conversation.tokens * self._token_bytes)

    def seconds(self, action: str, tokens: float, pace: Pace) -> float:
        """For which every slot stands still."""
        return _REQUEST_SECONDS + tokens * self._seconds.get(action, k.DISK_SHARE * pace.prefill)

    # Its options

    def hits(self, generation: Generation, cache: SlotCache, pace: Pace, now: float) -> list[Hit]:
        """The cache's own, and one that restores a file. Each may first save what it would displace."""
        price = partial(self._hit, generation, cache, pace, now)
        hits = cache.hits(generation, pace, now, price)
        file, tokens = self._best_file(generation, pace, now)
        if file is None:
            return hits
        if self._has_missed_lately(now) and (in_slot := cache.cached_in_slot(generation)) < hits[0].cached:
            hits[0] = price(cache.own_use(generation)._replace(cached=in_slot))
        seconds = self._restore_seconds(file, pace, now)
        if (tokens - hits[0].cached) * pace.prefill <= k.PAUSE_MARGIN * seconds:
            return hits
        uses = cache.uses_by_restore(generation, file.tokens, tokens)
        ways = [price(use, Restore(file.name, use.slot, seconds, hits[0].cached)) for use in uses]
        return hits + sorted(ways, key=lambda way: (_at_stake(way), way.evicted))[:1]

    def would_spare(self, generation: Generation, held: float, pace: Pace, now: float) -> float:
        """The seconds that a restore would gain over a slot that holds so many of its tokens."""
        file, tokens = self._best_file(generation, pace, now)
        return (tokens - held) * pace.prefill - self._restore_seconds(file, pace, now) if file else 0.0

    def saves(
        self, displaced: Iterable[tuple[int, Conversation, float]], pace: Pace, now: float
    ) -> list[Save]:
        """Of conversations in their slots, each with the chance of its loss. Only those that could pay."""
        if not self.facts.signature or self.trouble(now):
            return []
        saves = []
        for slot, one, risk in displaced:
            if one.error is None or not self.files.may_write(one.user, self.size_of(one), now):
                continue
            spares, seconds = self._unsaved(one) * pace.prefill, self.seconds("save", one.tokens, pace)
            if not self.files.is_whole(one.file):
                spares -= self.seconds("restore", one.tokens, pace)
            if (chance := risk * self._chance(one, now)) * spares > seconds:
                saves.append(Save(slot, seconds, spares, chance, one.weight))
        return saves

    def unsaved(self, cache: SlotCache, pace: Pace, now: float) -> list[Save]:
        """What a restart or a swap would lose of its idle slots. None is saved twice."""
        idle = ((slot, one, 1.0) for slot, one in cache.idle.items() if one and one.on_disk < one.tokens)
        return self.saves(idle, pace, now)

    def loss(self, conversation: Conversation | None, pace: Pace, now: float) -> float:
        """The seconds that it is expected to cost if this conversation is dropped from its slot."""
        if conversation is None:
            return 0.0
        return self._chance(conversation, now) * self._lost(conversation, math.inf, pace) * pace.prefill

    def _hit(
        self,
        generation: Generation,
        cache: SlotCache,
        pace: Pace,
        now: float,
        use: Use,
        restore: Restore | None = None,
    ) -> Hit:
        def way(saves: list[Save]) -> Hit:
            saved = [one for slot, one, _ in use.displaced if any(save.slot == slot for save in saves)]
            losses = [
                (one, self._lost(one, lost, pace, one in saved and not self.failures))
                for one, lost in use.losses
            ]
            found = hit(generation, use.cached, losses, pace, now)
            return found._replace(slot=use.slot if use.is_named else None, saves=saves, restore=restore)

        risks = (
            (slot, one, self._memory_risk(one, cache, now) if is_kept else 1.0)
            for slot, one, is_kept in use.displaced
        )
        saves = self.saves(risks, pace, now) if generation.transfers < k.MOST_RESTARTS else []
        return way([])._replace(after_saves=way(saves) if saves else None)

    def _lost(self, conversation: Conversation, lost: float, pace: Pace, is_saved: bool = False) -> float:
        """What it comes to, in tokens of prefill, if so many of its tokens leave the cache."""
        if not (is_saved or self.files.is_whole(conversation.file)):
            return min(lost, conversation.tokens)
        restoring = self.seconds("restore", conversation.tokens, pace) / pace.prefill
        return min(lost, restoring + (0.0 if is_saved else self._unsaved(conversation)))

    def _unsaved(self, conversation: Conversation) -> float:
        return max(0.0, conversation.tokens - conversation.on_disk * self.files.is_whole(conversation.file))

    def _chance(self, conversation: Conversation, now: float) -> float:
        """That it is ever wanted again."""
        if (session := conversation.session) is None:
            return float(self.files.is_open(conversation.job))  # a paused answer to a short prompt
        return session.chance_ever(now) if session.home is conversation else 0.0

    # Its files

    def link(self, conversation: Conversation, generation: Generation, now: float) -> None:
        """A call has started. Its next save replaces the file of the same user's that its prompt extends."""
        for file in self._usable(now):
            common = self.files.common(file, conversation.blocks)
            is_extended = file.job == generation.id or common >= max(1, len(file.hashes) - 1)
            is_own = file.user == generation.user and self.files.reaches(self.place, file, now)
            if is_extended and is_own and (tokens := self._held(file, generation)) > conversation.on_disk:
                conversation.file, conversation.on_disk = file, tokens

    def _usable(self, now: float) -> Iterable[File]:
        """Of a model that has yet to be loaded, its agent will judge the signature."""
        facts = self.facts
        for file in self.files.whole() if not facts.trouble else ():
            is_alike = file.signature == facts.signature if facts.signature else file.model == self.model
            if is_alike and self.files.reaches(self.place, file, now) is not False:
                yield file

    def _held(self, file: File, generation: Generation) -> float:
        if file.job == generation.id:
            return min(file.tokens, generation.context - 1)
        return generation.tokens_in(self.files.common(file, generation.prompt.blocks))

    def _best_file(self, generation: Generation, pace: Pace, now: float) -> tuple[File | None, float]:
        """With the prompt's leading tokens that it holds."""
        best, most, spares = None, 0.0, 0.0
        is_in_vain = self._useless >= k.SURPRISE and now < self._rest[0]
        for file in () if is_in_vain or generation.transfers >= k.MOST_RESTARTS else self._usable(now):
            tokens = self._held(file, generation)
            if tokens and (gain := tokens * pace.prefill - self._restore_seconds(file, pace, now)) > spares:
                best, most, spares = file, tokens, gain
        return best, most

    def _restore_seconds(self, file: File, pace: Pace, now: float) -> float:
        """Another engine's file may not be here, and then takes a second restore."""
        return self.seconds("restore", file.tokens, pace) * (
            1 if self.files.reaches(self.place, file, now) else 2
        )

    # llama.cpp's spare memory

    def _memory_risk(self, conversation: Conversation, cache: SlotCache, now: float) -> float:
        """The chance that it doesn't keep this conversation until that is wanted."""
        if cache.room.tokens < math.inf:
            return min(1.0, (conversation.tokens + cache.wanted_in_memory()) / max(1.0, cache.room.tokens))
        if self._has_missed_lately(now):
            return 1.0
        return _UNKNOWN if self._memory_hits < k.SURPRISE else 0.0

    def _has_missed_lately(self, now: float) -> bool:
        """It takes two misses to find a cache short, but a restore is so cheap that one is reason enough.

        Until it has had a hit, an engine is taken to be like the others that run its model.
        """
        keys = [self.place] if self._memory_hits else [self.place, self.facts.signature]
        return any(now < self.files.memory_missed_at.get(key, -math.inf) + k.LONG_MEMORY for key in keys)

    # Learning

    def timed(self, action: str, outcome: Outcome) -> None:
        if outcome.tokens:
            seconds = outcome.seconds / outcome.tokens
            self._seconds[action] = (seconds + self._seconds.get(action, seconds)) / 2
            self._token_bytes = outcome.size / outcome.tokens
        if action == "save":
            self._smallest = min(self._smallest or outcome.size, outcome.size)
            self.totals.saves, self.failures = self.totals.saves + 1, 0
            self.totals.bytes_written += outcome.size
        else:
            self.totals.restores += 1
            self.totals.bytes_read += outcome.size

    def save_failed(self, now: float) -> None:
        self.failures += 1
        seconds = min(k.SHORT_MEMORY * 2 ** min(self.failures, k.FEW), k.FEW * k.LONG_MEMORY)
        self.rest("a save has failed: is its folder full, or missing?", seconds, now)

    def rest(self, reason: str, seconds: float, now: float) -> None:
        self._rest = max(self._rest, (now + seconds, reason))

    def learn(self, run: Run, cached: float, matched: float, prefill: float, now: float) -> float:
        """The engine held so many of the run's tokens. Returns the seconds that a restore has spared it."""
        match = run.match
        if run.restored is None:
            if match.depth and match.expected > match.least / (1 - 2 * k.TOKEN_ERROR):
                if matched > (match.least + match.expected) / 2:
                    self._memory_hits += 1
                else:
                    self.files.memory_missed_at |= dict.fromkeys((self.place, self.facts.signature), now)
            return 0.0
        # Before about b11538, llama.cpp restores hybrid and sliding-window models to no avail.
        self._useless = self._useless + 1 if matched < match.expected / 2 else 0
        if self._useless >= k.SURPRISE:
            self.rest("its engine prefills restored prompts all the same", k.SOME * k.LONG_MEMORY, now)
        spared = max(0.0, cached - run.restored.without)
        self.totals.spared_tokens += spared
        self.totals.spared_seconds += spared * prefill
        return spared * prefill


def _at_stake(way: Hit) -> float:
    saves = way.after_saves.saves if way.after_saves else ()
    return sum(save.chance * save.spares for save in saves)
