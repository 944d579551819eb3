"""The decision for engines: start a request, let it wait, pause another, probe an engine, or use its disk.

A plain router is the baseline. It would send each request on at once, to the engine that caches much of its
prompt, or else to the one with the fewest requests. Everything else is a bet. A bet is taken only on
evidence and by a margin, and not while its account on that engine is losing (`beliefs/accounts.py`).

The words in backticks are the reasons that `dispatcher explain` gives, and the numbers are those in the code.

First, the running jobs that can't stay.

1. One whose place the policy has taken away is paused: `outranked`. So is one on a machine that is
   `draining`, once there is a place for it elsewhere, and a prompt that has `missed` the cache although
   a file holds it.

Then each waiting request, in its turn (`order.py`).

2. A job that is no generation only takes its `place` in the capacities.
3. Its options are priced (`options.py`), and one is chosen:
   a. the `router`'s engine, where a session that can be restored counts as cached,
   b. unless another option is `cheaper` by a margin. That may be another engine, or a slot that we name.
   c. But sessions that keep evicting each other on one engine are `spread` to an idle one, or to an empty
   slot.
4. If its prompt is long and an engine's pace is unknown, it waits for a small `probe` of each such engine.
5. If something is in the way, and pausing the jobs `in_the_way` gains much more than it costs them
   (`pauses.py`), they are paused, and it waits while they are `making_way`.
6. Otherwise it waits for what is in the way (`Draft._obstacle`), and keeps its claim on that engine:
   a. `swap`: another model, which must be unloaded, has answers to end;
   b. `slots`, `capacity` or `memory`: the engine or the network is full;
   c. `prefill`: the engine has prompts enough for now;
   d. `decode`: its prompt would stall the answers of far heavier users;
   e. `disk`: the engine is saving or restoring for another request.
7. Or it is held for `room` (`holds.py`): much of its prompt is new, and would evict sessions that come back
   faster than it is prefilled. It claims nothing, so their calls pass it.
8. With nothing in the way, it starts. But first it waits while
   a. its engine is `saving` the sessions that it would displace, where that pays (`saving.py`), and
   `restoring` its own;
   b. or an engine that its load would unload is `saving` sessions.

Last, the running jobs that are offered to other engines.

9. One is paused to `move`, if it costs far less on an engine whose pace is known. So a prompt leaves an
   engine that turns out to be slow, and an answer one that has frozen.
"""

from collections.abc import Hashable, Iterator, Sequence
from operator import attrgetter
from typing import Literal, NamedTuple

from dispatcher.plan import constants as k
from dispatcher.plan.options import Draft, Obstacle, Option
from dispatcher.plan.order import in_turn
from dispatcher.plan.pauses import making_way, staying
from dispatcher.plan.snapshot import Request, Running, Snapshot

Choice = Literal["router", "cheaper", "spread"]
Pause = Literal["outranked", "draining", "missed", "in_the_way", "move"]
Reason = Choice | Obstacle | Pause | Literal["place", "probe", "making_way", "saving", "restoring"]

_PREFIX_SHARE = 0.3  # of a prompt, from which SGLang's router follows the cache

_cost = attrgetter("cost")


class Unloaded(NamedTuple):
    """An engine that would have been the better one for a request, had its model been loaded."""

    engine: Hashable
    cost: float  # by how much
    saved: float  # what its load would have cost other models' requests


class Decision(NamedTuple):
    action: Literal["start", "wait", "pause", "probe", "transfer"]
    request: Request
    reason: Reason
    option: Option | None = None  # the one that was taken. A job `in_the_way` has that of the other request
    plain: Option | None = None  # what that was chosen over: the router's choice, waiting, or staying
    options: Sequence[Option] = ()  # all that it had
    overtaken: Request | None = None
    unloaded: Unloaded | None = None


def plan(snapshot: Snapshot) -> list[Decision]:
    draft, decisions, running = Draft(snapshot), list[Decision](), list[Running]()
    for job in snapshot.running:
        if reason := _must_leave(job, draft):  # 1.
            decisions.append(Decision("pause", job.request, reason))
        running.append(job._replace(stopping=True) if reason else job)
    running.sort(key=lambda job: (not job.stopping, job.request.rank))

    for request, overtaken in in_turn(snapshot, draft):
        if request.engines:
            decisions += _decide(request, overtaken, running, draft, snapshot)
        elif request.limits and draft.has_places(request.limits):  # 2.
            draft.take(request.limits)
            decisions.append(Decision("start", request, "place"))

    for job in running:
        if job.request.engines and not (job.stopping or job.draining):
            decisions += _move(job, draft)  # 9.
    return decisions


def _must_leave(job: Running, draft: Draft) -> Pause | None:
    if job.outranked:
        return "outranked"
    if job.missed:
        return "missed"
    if job.draining:
        request = job.request
        places = [draft.engines[name].limits[:1] for name in request.engines] or [request.limits]
        if free := next((limits for limits in places if limits and draft.has_places(limits)), None):
            draft.take(free)
            return "draining"
    return None


def _decide(
    request: Request, overtaken: Request | None, running: list[Running], draft: Draft, snapshot: Snapshot
) -> Iterator[Decision]:
    """It takes those that it pauses out of `running`."""
    options = draft.options(request)
    plain = _routers_choice(request, options)
    best, choice = _choose(request, plain, options, draft)  # 3.

    if snapshot.priced and len(request.engines) > 1 and not request.overdue:  # 4.
        is_long = request.context - best.hit.cached >= k.PROBE_WORTH * k.PROBE_PROMPT
        # An engine that was found slow is tested again without anybody's waiting for that.
        wanted = (
            one
            for one in options
            if is_long or one.engine.measured or one.engine.pace.prefill > k.ALIKE * best.engine.pace.prefill
        )
        yield from _probes(
            request, [one for one in wanted if one.engine.loaded or not best.engine.loaded], draft
        )
        if is_long and (wait := _wait_for_probes(request, draft)) > 0:
            yield Decision("wait", request, "probe", best._replace(wait=wait), plain, options)
            return

    if best.obstacle and running:  # 5.
        ways = (making_way(request, one, best, running, draft, snapshot) for one in options if one.obstacle)
        if pausing := min(filter(None, ways), key=_cost, default=None):
            for victim in pausing.victims:
                running.remove(victim)
                if not victim.stopping:
                    yield Decision("pause", victim.request, "in_the_way", pausing, best)
            yield Decision("wait", request, "making_way", pausing, best, options)
            draft.book(request, pausing)
            return

    if best.obstacle == "room":  # 7.
        yield Decision("wait", request, "room", best, plain, options)
        return
    if best.obstacle:  # 6.
        yield Decision("wait", request, best.obstacle, best, plain, options)
    elif unloading := draft.saves_before_load(request, best):  # 8b.
        yield Decision("transfer", request, "saving", unloading, plain, options)
        draft.book_saves(unloading)
        return
    elif best.hit.stall:  # 8a.
        yield Decision(
            "transfer", request, "restoring" if best.hit.restore else "saving", best, plain, options
        )
    else:  # 8.
        yield Decision("start", request, choice, best, plain, options, overtaken)._replace(
            unloaded=_kept_unloaded(request, best, options, draft)
        )
    draft.book(request, best)


def _routers_choice(request: Request, options: Sequence[Option]) -> Option:
    unnamed = [one for one in options if one.hit.slot is None]
    warmest = max(unnamed, key=lambda one: (one.hit.cached, not one.hit.restore, -one.engine.open))
    if warmest.hit.cached > _PREFIX_SHARE * request.context:
        return warmest
    # A tie costs nothing to break, so it needs no evidence that a large conversation will be wanted again.
    return min(unnamed, key=lambda one: (one.engine.open, _at_risk(request, one), one.cost))


def _at_risk(request: Request, option: Option) -> float:
    """The tokens that it would overwrite, if they are far more than it brings."""
    return option.hit.overwritten if option.hit.overwritten > k.ALIKE * request.context else 0.0


def _choose(
    request: Request, plain: Option, options: Sequence[Option], draft: Draft
) -> tuple[Option, Choice]:
    if request.overdue or not draft.priced:  # it mayn't wait beside a free engine
        options = [one for one in options if not one.obstacle] or options
    best: Option = min(options, key=_cost)
    choice: Choice = "cheaper"
    if plain in options and best.cost + k.MARGIN * plain.costs.own >= plain.cost:
        best, choice = plain, "router"
    if draft.priced and best.hit.evicted and not best.hit.stall:
        roomy = (one for one in options if _is_worth_spreading(request, best, one))
        if spread := min(roomy, key=_cost, default=None):
            return spread, "spread"
    return best, choice


def _is_worth_spreading(request: Request, crowded: Option, other: Option) -> bool:
    """A shared prefix is prefilled once on the other engine, while evictions would come with every call."""
    here, there = crowded.engine, other.engine
    if other.obstacle or other.hit.evicted or there.open or not there.loaded:
        return False
    times = [engine.pace.alone(request.context, request.output) for engine in (here, there)]
    lost = here.reread / here.pace.prefill + crowded.hit.evicted
    stake = crowded.hit.cached - other.hit.cached + _at_risk(request, other)
    return times[1] <= k.ALIKE * times[0] and lost >= k.SPREAD * stake


def _kept_unloaded(
    request: Request, best: Option, options: Sequence[Option], draft: Draft
) -> Unloaded | None:
    """A router would have had the model loaded on another engine too. This is what not doing so comes to."""
    unloaded = (one for one in options if not (one.engine.loaded or one.obstacle))
    if not best.engine.loaded or (other := min(unloaded, key=_cost, default=None)) is None:
        return None
    # There it would have started when it came.
    there = draft.option(request._replace(age=0.0), other.engine._replace(loaded=True), other.hit)
    cost = best.cost + request.weight * request.age**2 / 2 - there.cost
    saved = other.costs.unloaded + other.engine.debt
    return Unloaded(other.engine.name, cost, saved) if cost > 0 else None


def _probes(request: Request, options: Sequence[Option], draft: Draft) -> Iterator[Decision]:
    for option in options:
        if (engine := draft.engines[option.engine.name]).wants_probe:
            draft.engines[engine.name] = engine._replace(wants_probe=False, probing=0.0)
            yield Decision("probe", request, "probe", option)


def _wait_for_probes(request: Request, draft: Draft) -> float:
    """For as long as an engine that has never been measured may yet prove to be the fastest."""
    engines = [draft.engines[name] for name in request.engines]
    out = [one.probing for one in engines if one.probing is not None and not one.measured]
    known = [one.pace.alone(k.PROBE_PROMPT, k.PROBE_OUTPUT) for one in engines if one.measured]
    return min([*known, k.TEST_SECONDS]) - max(out) if out else 0.0


def _move(job: Running, draft: Draft) -> Iterator[Decision]:
    request, home = job.request, draft.engines[job.engine]
    plain, options = staying(job, draft), draft.options(request)
    if plain.seconds > k.TEST_SECONDS:
        yield from _probes(request, [one for one in options if one.engine.loaded], draft)
    # From an engine that is late, it is worth joining another's queue. From one that may have frozen, it is
    # worth trying any that no probe is about to measure.
    free = (one for one in options if home.late or not one.obstacle)
    known = (
        one
        for one in free
        if one.engine.measured or (home.stalled and draft.engines[one.engine.name].probing is None)
    )
    best = min(known, key=_cost, default=None)
    if best and "move" not in home.stopped:
        trip = request.rate * 2 * home.round_trip
        if k.PAUSE_MARGIN * (best.cost + trip) < plain.cost:
            yield Decision("pause", request, "move", best, plain, options)
            draft.book(request, best)
