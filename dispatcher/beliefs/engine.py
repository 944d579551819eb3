"""What is believed about one engine: its pace, its slots, its cache, and the generations on it."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from operator import add

from dispatcher.beliefs.accounts import Accounts
from dispatcher.beliefs.cache import Conversation, Match
from dispatcher.beliefs.disk import Disk
from dispatcher.beliefs.fading import Fading
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.machine import Machine
from dispatcher.beliefs.pace import PaceFit, Work
from dispatcher.beliefs.prompt import Prompt
from dispatcher.beliefs.run import Run
from dispatcher.beliefs.savings import Savings
from dispatcher.beliefs.slot_cache import SlotCache
from dispatcher.beliefs.slots import Slots
from dispatcher.beliefs.token_cache import TokenCache
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import CHUNK, TYPICAL, Hit, Pace, Restore
from dispatcher.protocol.messages import EngineFacts

_MOST_SLOTS = 256  # an engine with more is taken for a cache of tokens, which is quicker to search


class Engine:
    def __init__(self, name: Hashable, machine: Machine | None = None) -> None:
        self.name = name
        self.machine = machine or Machine()
        self.facts: EngineFacts | None = None  # None: its agent counts no tokens
        self.version = 0  # rises with all news but further tokens
        self.accounts = Accounts()
        self.distrusted_until = -math.inf
        self.refused_context = math.inf  # where it doesn't tell its context: a size that it has refused

        self.fit = PaceFit()
        self.pace: Pace | None = None  # once both prefill and decoding have been timed
        self.slowness = 0.0  # until then: how many times longer than `TYPICAL` it has been at a prompt
        self.probed_at: float | None = None  # while a probe is out
        self.no_probe_until = -math.inf
        self.slots = Slots()
        self.probe_loads = False
        self._span: tuple[float, Work] | None = None  # since when its work is known, and that work

        self.cache: TokenCache | SlotCache = TokenCache()
        self.disk: Disk | None = None
        self.tells_hits = False
        self.down_at = -math.inf  # when it was last unavailable, and so may have restarted
        self.savings = Savings(self.accounts)

        self.runs: dict[str, Run] = {}
        self.prefilling: dict[Run, None] = {}  # those that have yet to write a token, oldest first
        self.prefill_since = -math.inf  # when the first of them got its turn
        self.heard_at = -math.inf  # its last token or end, or its start from idle
        self.prefill_lately = Fading(k.SHORT_MEMORY)  # seconds
        self.starts: deque[tuple[float, float]] = deque(maxlen=k.FEW)  # when, and of what weight

    @property
    def model(self) -> str:
        return self.facts.model if self.facts else ""

    @property
    def context(self) -> float:
        return (self.facts and self.facts.context) or self.refused_context

    @property
    def concurrency(self) -> float:
        return (self.facts and self.facts.batch) or self.slots.limit

    @property
    def is_loaded(self) -> bool:
        return self.machine.is_loaded(self.model)

    def context_for(self, prompt: Prompt) -> float:
        """The context in which it would run this request, which may ask for a larger one."""
        return max(self.context, min(prompt.context, self.facts.largest_context) if self.facts else 0)

    def must_reload_for(self, prompt: Prompt) -> bool:
        """Whether the request asks for a larger context than is loaded, or is being loaded."""
        if not (prompt.context and self.facts and self.facts.largest_context):
            return False
        asked = (run.generation.prompt.context for run in self.runs.values())
        return prompt.context > max([self.facts.context, *asked])

    # What its agent says

    def describe(self, facts: EngineFacts) -> None:
        before, self.facts = self.facts, facts
        if before and before.model != facts.model:
            self.machine.forget(before.model)
            self.fit, self.pace, self.refused_context = PaceFit(), None, math.inf
        self.machine.tell(facts.model, facts.loaded)
        self.machine.holds = facts.holds
        if before and (before.boot != facts.boot or (before.loaded and not facts.loaded)):
            self.cache.clear()
        if facts.loaded and "unloaded" in self.accounts.of:
            self.accounts.of["unloaded"].balance.clear()
        if before is None and facts.kind == "ollama":
            self.slots = Slots(assumed=1)  # its default
        if before is None or _cache_shape(before) != _cache_shape(facts):
            self._replace_cache(_empty_cache(facts))
        self.version += 1

    def _replace_cache(self, cache: TokenCache | SlotCache) -> None:
        """A router tells a model's slots only once that is loaded, by when its first calls are running."""
        self.cache = cache
        for run in self.runs.values():
            run.conversation, run.match = cache.enter(run.generation, None, 2**62, run.started_at)
            if (slot := 0 if cache.slots == 1 else run.slot) is not None:
                self.took_slot(run, slot)

    def tell_pace(self, tokens_per_second: float) -> None:
        """For a backend that counts no tokens."""
        if self.facts is None:
            scale = min(max(1 / tokens_per_second, 1e-4), 60) / TYPICAL.step
            self.pace = Pace(*(scale * seconds for seconds in TYPICAL))

    def restore(self, pace: Pace) -> None:
        self.fit.restore(pace)
        self.pace = pace

    # Its generations

    def start(self, generation: Generation, slot: int | None, most_blocks: int, now: float) -> Run:
        """In the slot that we named, if any. Its cache may remember so many hashes."""
        home = generation.session and generation.session.home
        seen = (
            generation.tokens_in(home.common(generation.prompt.blocks))
            if isinstance(home, Conversation)
            else 0.0
        )
        if reloads := self.must_reload_for(generation.prompt):
            self.cache.clear()
        if isinstance(self.cache, SlotCache):
            self.cache.widen(min(self.slots.most_together, _MOST_SLOTS))
        restored = self.restored_for(generation)
        plain = None if slot is None or restored else self.cache.cached(generation)
        conversation, match = self.cache.enter(generation, slot, most_blocks, now)
        generation.carried, generation.uncached = generation.written, generation.context - match.expected
        run = Run(generation, now, conversation, match, generation.uncached, seen, plain)
        run.restored, run.slot = restored, 0 if self.cache.slots == 1 else None
        if self.disk:
            self.disk.link(conversation, generation, now)
        run.seen_before = generation.context if generation.written else seen
        run.loads, run.alone = reloads or not self.is_loaded, not self.runs
        # An agent that can pause an answer has it streamed, whatever the client asked for.
        run.is_unseen = generation.prompt.counted_at_end and not (self.facts and self.facts.continues)
        if not self.is_loaded:
            self.machine.begin_load(self.model, now)
        if not self.runs:
            self.heard_at, self._span = now, (now, Work())
        elif self.concurrency > 1:
            next(iter(self.runs.values())).alone = False
        if not self.prefilling:
            self.prefill_since = now
        self.runs[generation.id] = run
        if self.facts:  # or else its agent never tells when a prompt has been prefilled
            self.prefilling[run] = None
            generation.model = generation.model if generation.written else self.model
        self.slots.sent(len(self.runs), now)
        self.machine.busy[self.model] = len(self.runs)
        # It takes several prompts to show a habit, however long one of them is.
        self.prefill_lately.add(
            min(run.uncached * (self.pace or TYPICAL).prefill, k.SHORT_MEMORY / k.FEW), now
        )
        self.starts.append((now, generation.weight))
        self.version += 1
        return run

    def adopt(self, run: Run, written: int, now: float) -> None:
        """It was running before we came, so its past says nothing about the pace or the cache."""
        run.written, run.match, run.alone, self._span = written, Match(), False, None
        run.generation.carried = run.generation.written - written
        if written and run in self.prefilling:
            self._leave_prefill(run, now)

    def observe(self, progress: Sequence[tuple[Run, int]], now: float) -> None:
        """One report: the tokens that each run has added."""
        if not (progress := [(run, tokens) for run, tokens in progress if not run.is_unseen]):
            return
        began = [run for run, _ in progress if run in self.prefilling]
        # Only tokens that come after a run's first show that it decodes beside the others.
        self.slots.ran_together(len(progress) - len(began))
        for run in began:
            self._first_token(run, now)
        self.heard_at = now
        if self._span is None or any(run.is_unseen for run in self.prefilling):
            self._span = None if self.prefilling and not began else (now, Work())
            return
        new = Work(
            steps=max(tokens for _, tokens in progress),
            decoded=sum(tokens for _, tokens in progress),
            context=sum(tokens * run.generation.context for run, tokens in progress),
            prefilled=sum(run.uncached for run in began),
        )
        since, work = self._span[0], Work(*map(add, self._span[1], new))
        # A span that ends while a prompt is partly prefilled can be a step off, and so needs several of them.
        partial = next(iter(self.prefilling), None)
        is_whole = not partial or (began and work.prefilled > k.FEW / 2 * min(CHUNK, partial.uncached))
        # The first spans are short, so that prefill and decoding are soon told apart.
        if is_whole and now - since >= min(k.TIMING_ERROR, self.fit.seconds / k.FEW):
            self.time(now - since, work, now)
            since, work = now, Work()
        self._span = since, work

    def completed(self, run: Run, now: float) -> None:
        """Call it before `stop`. An answer that came in one piece shows only now what the engine did."""
        generation, run.has_ended = run.generation, True
        self.accounts.served(generation.weight * (now - generation.born) ** 2 / 2, now)
        if not run.is_unseen:
            return
        seconds, ahead = now - max(run.started_at, self.heard_at), list(self.runs.values()).index(run)
        needed = self.pace.alone(0, run.written) if self.pace else 0.0
        if ahead or (seconds < needed / k.ALIKE and self.heard_at > run.started_at):
            # It has overtaken an earlier request, or has ended too soon after one to have waited for it.
            self.slots.ran_together(max(ahead, 1) + 1)
        elif not run.loads and (run.alone or self.concurrency == 1):
            self.time(seconds, Work.of_one(run.prompt, run.uncached, run.written), now, is_whole=True)
        self.heard_at, self._span = now, None
        self._leave_prefill(run, now)

    def stop(self, job: str, now: float) -> None:
        if (run := self.runs.get(job)) is None:
            return
        self._note_passing(run, now)
        tokens = run.prompt + run.written
        if run in self.prefilling:
            self.slowness = max(self.slowness, self.slowness_now(now))
            tokens, self._span = min(tokens, run.prompt - run.uncached + self.prefilled(run, now)), None
            self._leave_prefill(run, now)
        del self.runs[job]
        if self._span and not self.runs:
            self.time(self.heard_at - self._span[0], self._span[1], now, is_whole=True)
        if run.loads:
            self.machine.end_load(self.model, None, now)
        self.machine.busy[self.model], self.machine.quiet_since = len(self.runs), now
        run.conversation.block_tokens = run.generation.block_tokens
        self.cache.leave(run.conversation, tokens)
        if run.prompt_told and run.slot is not None:
            # The engine never reads its last token. Before it notices a hang-up, it may have gone on.
            run.conversation.error = 2 if run.has_ended else math.ceil(k.SOME + k.TOKEN_ERROR * tokens)
        self.version += 1

    def prefilled(self, run: Run, now: float) -> float:
        """The tokens that it has probably prefilled so far, of a prompt that has had no answer yet."""
        if self.pace is None or run.loads or next(iter(self.prefilling)) is not run:
            return 0.0
        return min(run.uncached, (now - self.prefill_since) / self.pace.prefill)

    def redo(self, run: Run, now: float) -> float:
        """The seconds that a pause would lose: the step in flight, and what the cache wouldn't keep."""
        pace, tokens = self.pace or TYPICAL, run.generation.context
        if run in self.prefilling:
            tokens = run.match.expected + self.prefilled(run, now)
        again = 0.0 if self.cache.would_keep(run.conversation) else tokens * pace.prefill
        if self.disk and not self.disk.trouble(now):
            again = min(again, sum(self.disk.seconds(action, tokens, pace) for action in ("save", "restore")))
        return pace.step + again

    def slowness_now(self, now: float) -> float:
        """How many times longer than `TYPICAL` it has been at its present probe or prompt."""
        if self.probed_at is not None:
            typical = TYPICAL.alone(k.PROBE_PROMPT, k.PROBE_OUTPUT)
            return 0.0 if self.probe_loads else (now - self.probed_at) / typical
        run = next(iter(self.prefilling), None)
        if run is None or run.loads or run.is_unseen:
            return 0.0
        return (now - self.prefill_since) / TYPICAL.alone(run.uncached, 1)

    def _first_token(self, run: Run, now: float) -> None:
        pace, is_first = self.pace, next(iter(self.prefilling)) is run
        if loader := next((one for one in self.prefilling if one.loads), None):  # another may have passed it
            self.time_load(now - max(loader.started_at, self.machine.quiet_since), run.uncached, now)
            loader.loads, self._span = False, None
        elif is_first and pace and not run.cache_known:
            self._judge_hit(run, pace, now)
        elif is_first:
            self.slowness = max(self.slowness, self.slowness_now(now) / 2)
        if run.passed:
            ahead, passed_at = run.passed
            needed = (pace or TYPICAL).alone(run.prompt, run.written + 1)  # a tool call may come all at once
            self.slots.began(ahead, passed_at - run.started_at, now - passed_at, needed, now)
        run.generation.transfers = 0
        for wager in run.generation.wagers:
            wager.token_at = wager.token_at or now
        self._leave_prefill(run, now)

    def _note_passing(self, leaving: Run, now: float) -> None:
        """If the engine has a queue, the first request behind this one that has yet to write goes next."""
        if len(self.runs) > self.concurrency:
            self.prefill_since = now
        if (
            not self.prefilling
            or (self.facts and self.facts.batch)
            or any(one.loads for one in self.prefilling)
        ):
            return
        is_behind = False
        for ahead, run in enumerate(self.runs.values()):
            if is_behind and run in self.prefilling:
                run.passed = run.passed or (ahead, now)
                return
            is_behind = is_behind or run is leaving

    def _leave_prefill(self, run: Run, now: float) -> None:
        if next(iter(self.prefilling), None) is run:
            self.prefill_since = now
        self.prefilling.pop(run, None)
        self.version += 1

    # Its pace

    def time(self, seconds: float, work: Work, now: float, is_whole: bool = False) -> None:
        """A span `is_whole` if it completes a request, which then has shown both kinds of work."""
        self.fit.add(seconds, work, now)
        if self.pace or is_whole or (self.fit.spans > 1 and work.steps > 1):
            self.version += self.pace is None
            self.pace = self.fit.pace

    def time_load(self, seconds: float, uncached: float, now: float) -> None:
        """A load can be told from the prefill after it only if that is the lesser, and known or short."""
        prefill = (self.pace or TYPICAL).alone(uncached, 1)
        is_clear = prefill < seconds / 2 and (self.pace or uncached < k.PROBE_WORTH * k.PROBE_PROMPT)
        self.machine.end_load(self.model, seconds - prefill if is_clear else None, now)

    # Its disk

    def restored_for(self, generation: Generation) -> Restore | None:
        return self.cache.restored_for(generation) if isinstance(self.cache, SlotCache) else None

    def unsettled(self, now: float, after_restore: bool = False) -> float:
        """The seconds until each request that it was sent has surely taken a slot.

        Until then a transfer might use the same slot, and another request might take the one that was
        restored.
        """
        unheard = (
            run for run in self.prefilling if not run.cache_told and (run.restored or not after_restore)
        )
        return max([0.0, *(run.started_at + k.TIMING_ERROR - now for run in unheard)])

    def begin_transfer(self, seconds: float, now: float) -> None:
        assert self.disk is not None
        if not self.is_loaded:
            self.machine.begin_load(self.model, now)
            seconds += self.machine.load_seconds(self.model)
        self.disk.busy_until, self.version = now + seconds, self.version + 1

    def end_transfer(self, stall: float, loading_since: float | None, now: float) -> None:
        """The time for which its slots stood still says nothing of its pace."""
        if self.disk:
            self.disk.busy_until = None
        if loading_since is not None:
            self.machine.end_load(self.model, now - loading_since - stall if stall else None, now)
        self.heard_at = min(now, self.heard_at + stall)
        self.prefill_since = min(now, self.prefill_since + stall)
        if self._span:
            self._span = min(now, self._span[0] + stall), self._span[1]
        self.version += 1

    # Its cache

    def took_slot(self, run: Run, slot: int) -> None:
        run.slot, self.version = slot, self.version + 1
        if isinstance(self.cache, SlotCache):
            self.cache.took(run.conversation, slot)

    def hits(self, generation: Generation, pace: Pace, now: float) -> list[Hit]:
        if self.disk and isinstance(self.cache, SlotCache):
            return self.disk.hits(generation, self.cache, pace, now)
        return self.cache.hits(generation, pace, now)

    def _judge_hit(self, run: Run, pace: Pace, now: float) -> None:
        """Without the engine's own count, the time to the first token tells a hit from a miss."""
        seconds, known = now - self.prefill_since, min(run.match.tokens * run.recount, run.prompt)
        steps = 2 * pace.gap(len(self.runs), run.prompt) + run.written * pace.step
        miss, hit = (steps + tokens * pace.prefill for tokens in (run.prompt, run.prompt - known))
        if miss <= k.ALIKE * hit:
            return
        cached = max(0.0, (miss - seconds) / pace.prefill)
        if seconds < math.sqrt(miss * hit) or cached > known * (1 - k.TOKEN_ERROR):
            cached = known
        else:
            self._span = None  # it may as well have waited for another client
        run.uncached = max(1.0, run.prompt - cached)
        if not self.tells_hits:
            self.learn_cache(run, cached, now)

    def learn_cache(self, run: Run, cached: float, now: float) -> None:
        """The engine turned out to hold so many of the run's tokens."""
        run.cache_known, run.uncached, match = True, max(1.0, run.prompt - cached), run.match
        self.version += 1
        matched = cached / run.recount
        if match.since <= self.down_at and matched < match.expected / 2:
            self.cache.clear()  # it has restarted, which explains this miss and the next ones
            self.down_at = -math.inf
            return
        self.cache.learn(match, matched)
        prefill = (self.pace or TYPICAL).prefill
        if self.disk and (spared := self.disk.learn(run, cached, matched, prefill, now)):
            others = (one for one in self.runs.values() if one is not run)
            self.savings.book_disk(spared, run.generation, others, now)
        self.savings.count_rereading(run, cached, prefill, now)
        self.savings.book_slot(run, cached, matched, prefill, self.runs.values(), now)
        # A cache of tokens may reach far beyond the memory that its engine tells, as with offloading. Until
        # it has missed, a hit is no evidence that holding has kept anything there.
        if isinstance(self.cache, SlotCache) or self.cache.room.has_missed:
            self.savings.book_hold(run, cached, prefill, self.cache.conversations(), now)


def _cache_shape(facts: EngineFacts) -> tuple[object, ...]:
    return facts.model, facts.batch if facts.slotted else facts.memory


def _empty_cache(facts: EngineFacts) -> TokenCache | SlotCache:
    if facts.slotted and 0 < facts.batch <= _MOST_SLOTS:
        return SlotCache(facts.batch, is_llamacpp=True, context=facts.context or math.inf)
    if facts.kind == "ollama":
        return SlotCache(1, is_llamacpp=False)
    # The cache of vLLM and SGLang lies in the memory of their running requests.
    return TokenCache(facts.memory or math.inf)
