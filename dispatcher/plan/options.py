"""What a request could do, and what each of those options would cost in weighted age.

A job that is open for T seconds costs w·T²/2, so delaying it by a second costs its rate, w·T. An engine's
price is the sum of its jobs' rates. `docs/concepts/priced.md` gives an example.
"""

import copy
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

from dispatcher.plan import constants as k
from dispatcher.plan import holds
from dispatcher.plan.saving import pays_now
from dispatcher.plan.snapshot import Engine, Hit, Queue, Request, Running, Snapshot

Obstacle = Literal["swap", "slots", "capacity", "memory", "prefill", "decode", "room", "disk"]
Rivals = Sequence[tuple[Engine, float]]  # the engines that a load would unload, each with the chance of that

_NO_HIT = (Hit(),)
_HEADROOM = 256  # the tokens of memory that vLLM wants free beyond a prompt


class Costs(NamedTuple):
    """To whom."""

    own: float
    # The engine's requests, which its prefill and its use of the disk stall, and its decoding slows.
    running: float = 0.0
    waiting: float = 0.0  # the requests that wait, and those that are yet to come
    evicted: float = 0.0  # the sessions that it evicts from the cache
    unloaded: float = 0.0  # the requests for the models that it unloads, less the engine's `debt`
    paused: float = 0.0  # the requests that are paused for it


class Option(NamedTuple):
    """To run on one engine, using its cache in one way: now, or once an obstacle has gone."""

    costs: Costs
    engine: Engine
    hit: Hit
    obstacle: Obstacle | None
    wait: float  # until that has gone
    first_token: float
    gap: float  # between its tokens
    seconds: float  # until its end
    full: Hashable | None = None  # the limit that is in the way, if one is
    is_busy: bool = False  # it would have to wait even if the cache had room
    victims: Sequence[Running] = ()  # those that must pause first

    @property
    def cost(self) -> float:
        return sum(self.costs)


class Draft:
    """The snapshot's engines and places, as they stand with what one plan has decided so far."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.priced = snapshot.priced
        self.engines = {engine.name: engine for engine in snapshot.engines}
        self.places = dict(snapshot.places)
        self._queues = dict(snapshot.queues)
        self._future: dict[str, float] = {}

    def options(self, request: Request) -> list[Option]:
        """On each engine: its own way of using its cache or else a restore, and a slot that we name."""
        options, queue = list[Option](), self.others_waiting(request)
        for name in request.engines:
            engine = self.engines[name]
            own, *bets = request.hits.get(name, _NO_HIT)
            if bets and self.priced:
                own = next((hit for hit in bets if hit.restore), own)
            named = [hit for hit in bets if self.priced and not hit.restore and "slot" not in engine.stopped]
            options += (self._saving_if_it_pays(request, engine, hit, queue) for hit in (own, *named))
        return options

    def saves_before_load(self, request: Request, option: Option) -> Option | None:
        """The option of saving sessions on an engine that this one's load would unload, if that pays."""
        for other, chance in (
            self._load(request, option.engine)[1] if self.priced and request.may_transfer else ()
        ):
            saves = [one._replace(chance=one.chance * chance) for one in other.unsaved]
            if "save" not in other.stopped and pays_now(
                saves, request, request.seconds, self.others_waiting(request).rate
            ):
                return option._replace(engine=other, hit=Hit(saves=saves))
        return None

    def _saving_if_it_pays(self, request: Request, engine: Engine, hit: Hit, queue: Queue) -> Option:
        plain = self.option(request, engine, hit, queue)
        if not (hit.after_saves and self.priced) or "save" in engine.stopped:
            return plain
        saving = self.option(request, engine, hit.after_saves, queue)
        pays = pays_now(saving.hit.saves, request, saving.seconds - saving.wait, engine.price + queue.rate)
        spares_a_hold = plain.obstacle == "room" and saving.seconds < plain.seconds
        return saving if pays or spares_a_hold else plain

    def option(self, request: Request, engine: Engine, hit: Hit, queue: Queue | None = None) -> Option:
        pace, queue = engine.pace, queue or self.others_waiting(request)
        uncached = request.context - hit.cached
        stall = hit.stall if hit.restore or hit.saves else 0.0
        prefill, gap = stall + uncached * pace.prefill, _gap(request, engine)
        duration = prefill + request.output * gap

        load, rivals = self._load(request, engine)
        obstacle, wait, full = self._obstacle(request, engine, hit, queue, rivals, duration)
        is_busy = obstacle is not None
        may_hold = self.priced and obstacle != "swap"  # a swap empties the cache anyway
        if may_hold and (hold := holds.for_room(request, engine, hit, queue, duration)) > wait:
            obstacle, wait, full = "room", hold, None
        # If two models turn out not to fit together, the engine itself lets the other's answers end first.
        load += sum(chance * other.last_end for other, chance in rivals if chance < 1)
        first_token = max(wait, engine.prefill) + engine.late + load + prefill
        seconds = first_token + request.output * gap

        # It delays only the requests that are still there when it begins, which with one slot are none.
        price = engine.price * (1 - 1 / engine.slots)
        shared_steps = request.output * engine.output / (request.output + engine.output)
        slowing = k.FUTURE * shared_steps * (pace.decode + pace.context * request.context)
        per_token = queue.rate * pace.prefill + self._future_price(request)
        costs = Costs(
            own=request.weight * seconds * (request.age + seconds / 2),
            running=price * (prefill + slowing),
            waiting=(uncached + stall / pace.prefill) * per_token,
            # What it evicts must be prefilled again, by sessions that are taken to be like it.
            evicted=hit.evicted * (per_token + (price + request.weight * duration) * pace.prefill),
            unloaded=_unloading(engine, rivals, load, duration, queue) if load or rivals else 0.0,
        )
        return Option(costs, engine, hit, obstacle, wait, first_token, gap, seconds, full, is_busy)

    def book(self, request: Request, option: Option) -> None:
        """A request that waits for an engine keeps its claim too, so that later ones spill over to others."""
        for victim in option.victims:
            self._release(victim)
        engine, rate = self.engines[option.engine.name], request.weight * (request.age + option.seconds)
        load, rivals = self._load(request, engine)
        self.engines |= {other.name: other._replace(loaded=False) for other, chance in rivals if chance == 1}
        # Waiting for another job's end, it gets that one's place in the capacities, and so claims no more.
        self.take(engine.limits[:1] if option.obstacle in ("slots", "swap") else engine.limits)
        if queue := self._queues.get(request.model):
            left = Queue(queue.size - 1, queue.weight - request.weight, queue.rate - request.rate)
            self._queues[request.model] = left
        stall = option.hit.stall
        prefill = stall + (request.context - option.hit.cached) * engine.pace.prefill
        if engine.open < engine.slots:
            next_end = min(option.seconds, engine.next_end) if engine.open else option.seconds
        else:
            next_end = engine.next_end + (prefill + request.output * option.gap) / engine.slots
        self.engines[engine.name] = engine._replace(
            open=engine.open + 1,
            context=engine.context + request.context,
            memory=engine.memory - _memory_for(request, engine, option.hit),
            output=engine.output + (request.output - engine.output) * rate / (engine.price + rate),
            weight=engine.weight + request.weight,
            price=engine.price + rate,
            prefilling=engine.prefilling + 1,
            prefill=max(engine.prefill, option.wait * (option.obstacle == "swap")) + load + prefill,
            next_end=next_end,
            last_end=max(engine.last_end, option.seconds),
            unchanged=engine.unchanged * bool(option.obstacle),
            loaded=True,
            wants_probe=False,
            transferring=engine.transferring if option.obstacle else stall,
            unsettled=engine.unsettled if option.obstacle else k.TIMING_ERROR,
        )

    def book_saves(self, option: Option) -> None:
        """Those of `saves_before_load`."""
        self.engines[option.engine.name] = option.engine._replace(transferring=option.hit.stall, unsaved=())

    def has_places(self, limits: Sequence[Hashable]) -> bool:
        return all(self.places[limit] > 0 for limit in limits)

    def take(self, limits: Sequence[Hashable]) -> None:
        for limit in limits:
            self.places[limit] -= 1

    def without(self, job: Running) -> "Draft":
        """A copy in which this job has stopped."""
        draft = copy.copy(self)
        draft.engines, draft.places = dict(self.engines), dict(self.places)
        draft._release(job)
        return draft

    def others_waiting(self, request: Request) -> Queue:
        """One engine's share of them."""
        queue, engines = self._queues.get(request.model), len(request.engines)
        if queue is None or queue.size <= 1 or not engines:
            return Queue()
        weight, rate = max(0.0, queue.weight - request.weight), max(0.0, queue.rate - request.rate)
        return Queue((queue.size - 1) / engines, weight / engines, rate / engines)

    def _release(self, job: Running) -> None:
        """The engine's steps stay as long, since that job or another will be back."""
        for limit in job.limits:
            self.places[limit] = self.places.get(limit, 0) + 1
        if engine := self.engines.get(job.engine):
            others = engine.open > 1
            self.engines[engine.name] = engine._replace(
                open=engine.open - 1,
                memory=engine.memory + _memory_for(job.request, engine, Hit()),
                price=max(0.0, engine.price - job.request.rate),
                prefill=max(0.0, engine.prefill - job.prefill) * others,
                last_end=engine.last_end * others,
                late=engine.late * others,
            )

    def _obstacle(
        self, request: Request, engine: Engine, hit: Hit, queue: Queue, rivals: Rivals, duration: float
    ) -> tuple[Obstacle | None, float, Hashable | None]:
        """What keeps the engine from beginning it, the time until that has gone, and any full limit."""
        if busy := [other.last_end for other, chance in rivals if chance == 1 and other.open]:
            return "swap", max(busy), None
        if transferring := max([engine.transferring, *(other.transferring for other, _ in rivals)]):
            return "disk", transferring, None

        # Answers can far outlast our estimates, so a request that has waited in vain expects as long again.
        next_end = max(engine.next_end, min(engine.unchanged, request.age))
        for limit in engine.limits:
            if self.places[limit] > 0:
                continue
            if limit == engine.limits[0] and engine.open:
                return "slots", next_end, limit
            sharing = (one.next_end for one in self.engines.values() if one.open and limit in one.limits)
            return "capacity", min(sharing, default=duration), limit

        # What waits here can still be reordered, or have a job paused for it. What is inside an engine can't.
        lead = k.LEAD_SECONDS + 2 * engine.round_trip
        is_heavier = request.weight * engine.open > engine.weight * (1 + k.MARGIN)
        if engine.open >= engine.slots:
            # Next in the engine's own queue, it keeps that from idling, or shows that it has more slots.
            is_test = engine.slots_in_doubt and engine.open == engine.slots and engine.unchanged > lead
            is_sent = (next_end < lead or (is_test and not is_heavier)) and not hit.stall
            return None if is_sent else "slots", next_end, None
        if engine.unsettled and hit.stall:  # the slot that it needs may be about to be taken
            return "disk", engine.unsettled, None

        lacking = _memory_for(request, engine, hit) + _HEADROOM * (not engine.overflows) - engine.memory
        if lacking > 0 and engine.open and (self.priced or engine.overflows):
            return "memory", max(next_end, engine.last_end * min(1.0, lacking / engine.context)), None

        if not self.priced or request.overdue:
            return None, 0.0, None
        is_behind = engine.prefill > lead + engine.pace.gap(engine.open, engine.context)
        if is_behind and (engine.prefilling > 1 or queue.size or is_heavier):
            return "prefill", engine.prefill, None
        if holds.lets_answers_end(request, engine, hit, queue):
            return "decode", engine.next_end, None
        return None, 0.0, None

    def _load(self, request: Request, engine: Engine) -> tuple[float, Rivals]:
        """The time to load its model, and the engines that this would unload."""
        if engine.loaded:
            # A larger context takes the place of the one that is loaded.
            return (engine.load, [(engine, 1.0)]) if engine.name in request.reloads else (0.0, ())
        others = ((self.engines[name], chance) for name, chance in engine.excludes.items())
        return engine.load, [(other, chance) for other, chance in others if other.loaded]

    def _future_price(self, request: Request) -> float:
        """What a token of prefill costs the requests that are yet to come, on whichever engine."""
        if request.model not in self._future:
            engines = [self.engines[name] for name in request.engines]
            mean_price = sum(engine.price for engine in engines) / len(engines)
            fastest = min(engine.pace.prefill for engine in engines)
            self._future[request.model] = k.FUTURE * mean_price * fastest
        return self._future[request.model]


def _unloading(engine: Engine, rivals: Rivals, load: float, duration: float, queue: Queue) -> float:
    """What a load costs the requests of the models that it unloads, which wait until those are back.

    But what it has cost to keep this model unloaded would go on and on, and a load ends that.
    """
    cost = -engine.debt
    # Once it is loaded, a model stays to serve its share of the requests that wait for it.
    stay = duration * (1 + queue.size / min(engine.slots, queue.size + 1))
    for other, chance in rivals:
        away = load if other is engine else load + stay + other.load
        # One that comes meanwhile waits for the rest of that time, and then runs as long as this one.
        coming = k.FUTURE * other.arrivals * away * (away / 3 + duration) / 2
        cost += chance * (other.queued_rate + coming) * away
    return cost


def _gap(request: Request, engine: Engine) -> float:
    """The time between the request's tokens, beside those that would decode with it."""
    beside = min(engine.open, engine.slots - 1)
    context = engine.context * beside / max(1, engine.open) + request.context + request.output / 2
    return engine.pace.gap(beside + 1, context) * engine.stretch


def _memory_for(request: Request, engine: Engine, hit: Hit) -> float:
    return request.context + request.ample_output if engine.overflows else request.context - hit.shared
