"""What is believed about one engine: its pace, its cache, and the generations on it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from policies.engines.concurrency import Concurrency
from policies.engines.demand import Demand
from policies.engines.host import Host
from policies.engines.pace import CHUNK, TYPICAL, Pace, PaceFit, Span, Work
from policies.engines.prefixes import SharedPrefixes
from policies.engines.residents import Claims, Match, Occupancy, Resident, Spot
from policies.engines.slot_cache import SlotCache
from policies.engines.token_cache import TokenCache

# Seconds over which these rates are measured.
_READING_MEMORY, _STEPPING_MEMORY, _REREADING_MEMORY = 20.0, 3.0, 300.0
_OCCUPANCY_SECONDS = 5.0  # for which a count of the wanted residents stands, unless they change
_STARTS = 8  # the latest, which show how much a model is wanted
_SILENCE = 4.0  # they count as spread over at least this many times the silence since
_MOST_NAMED_SLOTS = 256  # an engine with more is taken for a cache of tokens, which is quicker to search


class Facts(Protocol):
    """What an engine says of itself. A count of 0 is unknown."""

    @property
    def model(self) -> str: ...
    @property
    def context(self) -> int: ...
    @property
    def memory(self) -> int: ...
    @property
    def batch(self) -> int: ...
    @property
    def slotted(self) -> bool: ...
    @property
    def kind(self) -> str: ...
    @property
    def loaded(self) -> bool: ...
    @property
    def holds(self) -> int: ...
    @property
    def continues(self) -> bool: ...


@dataclass(slots=True, eq=False)
class Run:
    """One generation on this engine, from its start until it stops."""

    demand: Demand
    weight: float
    born: float
    started_at: float
    resident: Resident
    match: Match
    uncached: float  # the tokens that we expect it to read
    carried: int  # the tokens that it had written before
    read_before: float  # its tokens that some engine has read already, for its session or before a pause
    loading: float = 0.0  # the seconds that we expect it to wait for its model
    passed: tuple[int, float] | None = None  # when one ahead of it first ended: how many were ahead, and when
    written: int = 0
    reading_took: float | None = None
    prompt_told: bool = False
    cache_told: bool = False


class Load(NamedTuple):
    """Sums over the generations on an engine."""

    context: float  # tokens
    weight: float
    weighted_birth: float  # Σ weight · (born − `Engine.origin`)
    weighted_left: float  # Σ weight · tokens yet to write
    turnover: float  # Σ 1 / tokens yet to write: the jobs that end in a step
    release: float  # Σ context / tokens yet to write: the memory that a step frees


class Rate:
    """An amount for each second, in which the past fades."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._rate, self._at = 0.0, -math.inf

    def at(self, now: float) -> float:
        return self._rate * math.exp((self._at - now) / self._memory)

    def add(self, amount: float, now: float) -> None:
        self._rate, self._at = self.at(now) + amount / self._memory, now


class Engine:
    def __init__(self, now: float, host: Host | None = None) -> None:
        self.host = host or Host()
        self.host.engines.append(self)
        self.concurrency = Concurrency()
        self.facts: Facts | None = None  # None: its agent counts no tokens
        self.told_pace: Pace | None = None  # from `tokens_per_second` alone
        self.fit = PaceFit()
        self.fitted_at = now
        self.origin = now
        self.wrote_at = now  # its last token
        self.distrusted_until = -math.inf
        self.cache: TokenCache | SlotCache = TokenCache()
        self.runs: dict[str, Run] = {}
        self.readers: dict[Run, None] = {}  # those that have yet to write a token, oldest first
        self.unseen: dict[Run, bool] = {}  # those that are counted only at their end: has it run alone?
        self.reading_since = now  # when the first of the readers got its turn
        self.refused_context = math.inf  # where it doesn't tell its context: a size that it has refused
        self.reading = Rate(_READING_MEMORY)  # prompt tokens that it is sent
        self.stepping = Rate(_STEPPING_MEMORY)
        self.rereading = Rate(_REREADING_MEMORY)  # its time on tokens that had been read before
        self.reread_seconds = 0.0
        self._starts = deque([(now, 1.0)], maxlen=_STARTS)  # when, and of what weight
        self._load: Load | None = None
        self._prompts: SharedPrefixes | None = None
        self._span: Span | None = None
        self._occupancy: tuple[float, Occupancy] | None = None  # with when it was counted

    @property
    def model(self) -> str:
        return self.facts.model if self.facts else ""

    @property
    def context(self) -> float:
        return (self.facts and self.facts.context) or self.refused_context

    @property
    def memory(self) -> float:
        return (self.facts and self.facts.memory) or math.inf

    @property
    def pace(self) -> Pace | None:
        return self.fit.pace or self.told_pace

    @property
    def loader(self) -> Run | None:
        """The generation that waits for the model to load."""
        return next((run for run in self.readers if run.loading), None)

    @property
    def load(self) -> Load:
        if self._load is None:
            context = weight = birth = left = turnover = release = 0.0
            for run in self.runs.values():
                demand = run.demand
                tokens = demand.prompt_tokens + demand.written
                context += tokens
                weight += run.weight
                birth += run.weight * (run.born - self.origin)
                left += run.weight * demand.left
                turnover += 1 / demand.left
                release += tokens / demand.left
            self._load = Load(context, weight, birth, left, turnover, release)
        return self._load

    def shared_tokens(self, more: Sequence[Demand]) -> float:
        """The tokens that these calls and the running ones have in common, which it holds only once."""
        if not isinstance(self.cache, TokenCache):
            return 0.0
        if self._prompts is None:
            self._prompts = SharedPrefixes(run.demand for run in self.runs.values())
        return self._prompts.tokens + sum(map(self._prompts.shared_with, more))

    def arrivals(self, seconds: float, now: float) -> float:
        """The weight of the jobs that it can expect in so many seconds. A short burst says little of that."""
        silence = 0.0 if self.runs else now - max(self.wrote_at, self._starts[-1][0])
        span = max(now - self._starts[0][0], _SILENCE * silence, seconds / _SILENCE)
        return sum(weight for _, weight in self._starts) * seconds / span

    def occupancy(self, now: float) -> Occupancy:
        if self._occupancy is None or now >= self._occupancy[0] + _OCCUPANCY_SECONDS:
            self._occupancy = now, self.cache.occupancy(now)
        return self._occupancy[1]

    def uncached(self, demand: Demand) -> float:
        """The tokens that it would probably have to read."""
        return demand.context - self.cache.held(demand)

    def reading_time(self, pace: Pace, tokens: float) -> float:
        """A prompt shares its steps with the requests that write."""
        return tokens * pace.read + (1 + tokens / CHUNK) * pace.gap(len(self.runs), self.load.context)

    def unread(self, pace: Pace, now: float) -> float:
        """The seconds until every prompt here should have been read. Below 0, they are late."""
        if not self.readers:
            return 0.0
        gap, done_at = pace.gap(len(self.runs), self.load.context), self.reading_since
        for run in self.readers:
            loading = run.loading and self.host.load_seconds(self)  # another load may have been timed since
            done_at = max(done_at, run.started_at) + loading + run.uncached * (pace.read + gap / CHUNK)
        return done_at + gap - now

    def lateness(self, now: float) -> float:
        """How long it has been at its present prompt, over what a typical engine would need."""
        if (run := next(iter(self.readers), None)) is None or self.loader:
            return 0.0
        return (now - self.reading_since) / self.reading_time(TYPICAL, run.uncached)

    def describe(self, facts: Facts) -> None:
        before, self.facts = self.facts, facts
        if before and before.model != facts.model:
            self.fit, self.refused_context = PaceFit(), math.inf
        if before and before.loaded and not facts.loaded:
            self.cache.clear()
        if before is None and facts.kind == "ollama":
            self.concurrency = Concurrency(assumed=1)  # its default
        if before is None or _cache_shape(before) != _cache_shape(facts):
            is_slotted = facts.slotted and 0 < facts.batch <= _MOST_NAMED_SLOTS
            # The cache of vLLM and SGLang lies in the memory of their running requests.
            self.cache = SlotCache(facts.batch) if is_slotted else TokenCache(self.memory)

    def tell_pace(self, tokens_per_second: float) -> None:
        if self.fit.pace is None:
            self.told_pace = TYPICAL.scaled(min(max(1 / tokens_per_second, 1e-4), 60) / TYPICAL.step)

    def start(
        self,
        job_id: str,
        demand: Demand,
        weight: float,
        born: float,
        spot: Spot | None,
        blocks: int,
        now: float,
    ) -> Run:
        """The cache may remember so many `blocks`. There is no `spot` for a job that was found running."""
        spot = spot or self.cache.spot(demand, Claims(), 0.0, now)
        read_before = demand.context if demand.written else demand.session.context if demand.session else 0.0
        resident, match = self.cache.enter(demand, spot, blocks, now)
        uncached = demand.context - spot.held
        run = Run(demand, weight, born, now, resident, match, uncached, demand.written, read_before)
        self.runs[job_id] = run
        self.concurrency.started(len(self.runs), now)
        if not self.host.is_loaded(self):
            run.loading = self.host.load_seconds(self)
            self.host.begin_load(self, now)
        if self.unseen:
            self.unseen = dict.fromkeys(self.unseen, False)
        if demand.prompt.counted_at_end and not (self.facts and self.facts.continues):
            self.unseen[run], self._span = len(self.runs) == 1, None
        elif self.facts:
            if not demand.written:
                demand.model = self.facts.model
            if not self.readers:
                self.reading_since = now
            self.readers[run] = None
        self.reading.add(uncached, now)
        self._starts.append((now, weight))
        self._load = self._occupancy = self._prompts = None
        return run

    def stop(self, job_id: str, now: float) -> None:
        if (run := self.runs.get(job_id)) is None:
            return
        self._note_passing(run, now)
        del self.runs[job_id]
        self.unseen.pop(run, None)
        if run.loading:
            self.host.end_load(self, None, now)
        self.host.quiet_since = now
        context = run.demand.prompt_tokens + run.carried + run.written
        if run in self.readers:
            self._leave_readers(run, now)
            context, self._span = run.match.held, None  # nobody knows how much of it was read
        run.resident.block_tokens = run.demand.block_tokens
        self.cache.leave(run.resident, context)
        self._load = self._occupancy = self._prompts = None

    def adopt(self, run: Run, written: int, now: float) -> None:
        """It was running before we came, so its past says nothing about the pace."""
        run.written, run.match = written, Match()
        if run in self.unseen:
            self.unseen[run] = False
        if written and run in self.readers:
            self._leave_readers(run, now)

    def observe(self, progress: list[tuple[Run, int]], busy: bool, now: float) -> None:
        """One report: the tokens that each run has added, and whether any is still going."""
        read = [run for run, _ in progress if run in self.readers]
        for run in read:
            self._first_token(run, now)
        # Only tokens that come after a run's first show that it writes beside the others.
        self.concurrency.writing(len(progress) - len(read))
        work = Work(
            steps=max((tokens for _, tokens in progress), default=0),
            written=sum(tokens for _, tokens in progress),
            context=sum(tokens * run.demand.context for run, tokens in progress),
            read=sum(run.uncached for run in read),
        )
        if progress:
            self._load, self.wrote_at = None, now
            self.stepping.add(work.steps, now)
        if self.unseen:
            self._time_unseen(progress, now)
            return
        if span := self._span:
            span.add(work, len(read))
            if busy and not (progress and span.is_ripe(self.fit, bool(self.readers), bool(read), now)):
                return
            self._fit(now - span.began, span.work, now, span.read_ahead)
        self._span = Span(now, read_ahead=bool(span and self.readers)) if busy else None

    def learn_cache(self, run: Run, cached: float | None, now: float) -> None:
        if cached is None and (cached := self._cached_by_timing(run)) is None:
            return
        # The match was counted before the engine had told the prompt's true size.
        self.cache.learn(run.match, cached * run.resident.block_tokens / run.demand.block_tokens, now)
        again = min(run.read_before, run.demand.prompt_tokens + run.carried) - cached
        seconds = max(0.0, again) * (self.pace or TYPICAL).read
        self.rereading.add(seconds, now)
        self.reread_seconds += seconds

    def _cached_by_timing(self, run: Run) -> float | None:
        """Without the engine's own count, the time to the first token tells a hit from a miss."""
        if self.fit.pace is None or run.reading_took is None:
            return None
        whole = run.demand.prompt_tokens + run.carried
        miss, hit = (self.reading_time(self.fit.pace, tokens) for tokens in (whole, whole - run.match.tokens))
        return run.match.tokens * (run.reading_took < (miss + hit) / 2) if miss > 2 * hit else None

    def _time_unseen(self, progress: list[tuple[Run, int]], now: float) -> None:
        """Nobody knows when such a run did its work, so only one that ran alone shows the pace."""
        for run, tokens in progress:
            if self.unseen.get(run) and not run.loading:
                context = tokens * (run.demand.prompt_tokens + tokens / 2)
                self._fit(now - run.started_at, Work(tokens, tokens, context, run.uncached), now)

    def _fit(self, seconds: float, work: Work, now: float, read_ahead: bool = False) -> None:
        self.fit.add(seconds, work, read_ahead)
        self.fitted_at = now

    def _first_token(self, run: Run, now: float) -> None:
        pace = self.pace or TYPICAL
        if loader := self.loader:  # a later request may have overtaken it
            began = max(loader.started_at, self.host.quiet_since)
            self.host.end_load(self, max(0.0, now - began - self.reading_time(pace, run.uncached)), now)
            loader.loading, self._span = 0.0, None
        elif next(iter(self.readers)) is run:
            run.reading_took = now - self.reading_since
        if run.passed:
            ahead, passed_at = run.passed
            writing = run.written * pace.gap(ahead, self.load.context)  # a tool call may come all at once
            needed = self.reading_time(pace, run.demand.context) + writing
            self.concurrency.began(ahead, passed_at - run.started_at, now - passed_at, needed, now)
        self._leave_readers(run, now)

    def _note_passing(self, leaving: Run, now: float) -> None:
        """If the engine has a queue, the first request behind this one that has yet to write goes next."""
        if not self.readers or (self.facts and self.facts.batch) or self.loader:
            return
        is_behind = False
        for ahead, run in enumerate(self.runs.values()):
            if is_behind and run in self.readers:
                run.passed = run.passed or (ahead, now)
                return
            is_behind = is_behind or run is leaving

    def _leave_readers(self, run: Run, now: float) -> None:
        if next(iter(self.readers)) is run:
            self.reading_since = now
        del self.readers[run]


def _cache_shape(facts: Facts) -> tuple[object, ...]:
    return facts.model, facts.memory, facts.slotted and facts.batch
