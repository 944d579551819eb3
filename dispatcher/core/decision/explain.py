"""Why a job is, or isn't, running."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dispatcher.core.decision.ranking import Phase, Ranking
from dispatcher.core.decision.survey import Survey
from dispatcher.core.entities import Choice, Entry, Network
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.places import SERVER
from dispatcher.core.machines.suitability import context_for
from dispatcher.core.transitions import STOPPING
from policies.arrays import Floats
from policies.engines.plan import Decision, plan

_OBSTACLES = {
    "room": (
        "has no room for it beside the sessions in its cache. It waits until one of those ends or its own "
        "wait costs more, which at present is about {wait} away"
    ),
    "swap": "must first end another model's answers, and then load this one",
    "slots": "has no free slot",
    "capacity": "must wait for a place within `capacity`",
    "memory": "hasn't the memory for it yet",
    "reading": "has other prompts to read for about {wait}",
    "writing": "is first ending answers that a long run of prompts would slow",
    "making_way": "has a job in the way, which is being stopped for it",
}


@dataclass(frozen=True)
class Limit:
    """A capacity that is used up."""

    level: Literal["server", "network", "machines", "agent"]
    name: str | None
    used: int
    size: int


@dataclass(frozen=True)
class Explanation:
    reason: str
    index: float | None = None
    cutoff: float | None = None  # the lowest index among the running jobs that it could displace
    ahead: int | None = None  # waiting jobs of its network that rank higher
    limit: Limit | None = None


def explain(state: Lifecycle, survey: Survey, entry: Entry, now: float) -> Explanation:
    job, assignment, ranking = entry.job, entry.assignment, state.ranking
    if entry.outcome or entry.awaits_store:
        return Explanation("It is being written to the store.")
    if entry.row < 0 and job.state == "running":
        return Explanation(f"It was found running on {job.agent} after a restart.")
    if entry.row < 0:
        place = list(state.buffers.queues[job.network, job.user]).index(entry)
        return Explanation(f"It is in the backlog, behind {place} of the same user's jobs.")
    scores = ranking.scores(now)
    index = float(scores[entry.row])
    if assignment and assignment.state != "frozen":
        if not assignment.offer.usable:
            reason = (
                f"Its agent, {job.agent}, is out of service; it moves when that stops it or loses its lease."
            )
        elif assignment.state in STOPPING:
            reason = f"It is being preempted on {job.agent}."
        else:
            reason = f"It is running on {job.agent}." + (
                _why_there(assignment.choice) if assignment.choice else ""
            )
            if assignment.unpausable:
                reason += f" It runs to its end, since it can't be paused: {assignment.unpausable}."
        return Explanation(reason, index)
    if entry.in_doubt:
        return Explanation(
            "The daemon has restarted, and an agent that may have it hasn't reported yet.", index
        )
    if entry.held_until:
        return Explanation(f"Agent {job.agent} went silent with it, and may yet come back.", index)
    if entry.confined_to:
        apart = f"so it waits to run apart from other jobs on {entry.confined_to.name}"
        return Explanation(f"Machines have gone down under it more than once, {apart}.", index)

    priority = ranking.priority(now)
    ahead = _jobs_ahead(ranking, entry, priority)
    if priority[entry.row] == -np.inf:
        return Explanation(
            "The policy keeps it waiting until serving it is worth the price.", index, 0.0, ahead
        )
    full = state.fleet.places.full_group(int(ranking.group[entry.row]))
    network = state.fleet.networks[job.network]
    decision = _decision(survey, entry, now) if entry in ranking.generations else None
    word = f" The plan's reason is `{decision.reason}`." if decision and decision.action == "hold" else ""
    if entry in ranking.generations and (why := _why_no_engine(network, survey, entry, decision, full)):
        return Explanation(why + word, index, None, ahead)
    if full is None:
        return Explanation("A place is free, and it is about to start.", index, None, ahead)
    limit = _describe(state, entry, full)
    if limit.size == 0 and any(offer.pooled and offer.lent for offer in network.offers):
        return Explanation("Its machines are busy with other networks' jobs.", index, None, ahead, limit)
    running = np.flatnonzero(ranking.phase == Phase.RUNNING).tolist()
    displaceable = [
        row
        for row in running
        if priority[row] < np.inf and state.fleet.places.is_within(int(ranking.group[row]), full)
    ]
    cutoff = float(scores[displaceable].min()) if displaceable else None
    return Explanation(_reason(limit, index, cutoff, ahead) + word, index, cutoff, ahead, limit)


def _jobs_ahead(ranking: Ranking, entry: Entry, priority: Floats) -> int:
    rivals = [other.row for other in ranking.waiting if other.job.network == entry.job.network]
    theirs, own = priority[rivals], priority[entry.row]
    wins_tie = ranking.tiebreak[rivals] < ranking.tiebreak[entry.row]
    return int(np.count_nonzero((theirs > own) | ((theirs == own) & wins_tie)))


def _why_there(choice: Choice) -> str:
    cached = f"probably held {choice.cached:,.0f} of its {choice.context:,.0f} prompt tokens in its cache"
    if choice.cached < 1:
        cached = f"had about {choice.context:,.0f} prompt tokens to read"
    there = f"{cached}, and was expected to end the answer in {choice.seconds:.3g} s"
    if not choice.rivals:
        return f" That was the only engine that could take it. It {there}."
    because = "" if choice.rival_seconds >= choice.seconds else ", but would have cost other jobs more"
    rival = f"The next best of {choice.rivals + 1} would have taken {choice.rival_seconds:.3g} s{because}"
    return f" That engine {there}. {rival}."


def _why_no_engine(
    network: Network, survey: Survey, entry: Entry, decision: Decision | None, full: int | None
) -> str | None:
    """The plan's reason, unless capacity alone is the cause."""
    context = context_for(network, entry)
    needs = f"It needs a context of about {context:,.0f} tokens"
    if decision is None:
        return (
            f"{needs}, and no engine that has one is taking jobs." if context > network.contexts[1] else None
        )
    if context > network.contexts[0] and all(quote.obstacle == "slots" for quote in decision.quotes):
        return f"{needs}, and every engine that has one is busy."
    if full is not None and decision.reason in ("slots", "capacity"):
        return None
    if decision.action == "start":
        return None
    best = decision.quotes[0]
    cached = best.spot.held
    merit = (
        f"probably has {cached:,.0f} of its tokens cached"
        if cached >= 1
        else "would run it at the least cost"
    )
    obstacle = _OBSTACLES[decision.reason].format(wait=_seconds(best.wait))
    name = survey.offer_at(best.standing.site).name
    return f"It is held for {name}, which {merit} but {obstacle}. It should end in {_seconds(best.seconds)}."


def _decision(survey: Survey, entry: Entry, now: float) -> Decision | None:
    """What a plan would say now. If it wouldn't get as far as this job, what it would say of it alone."""
    snapshot = survey.snapshot([], True, now)
    for calls in (snapshot.calls, [survey.call(entry, now)]):
        for decision in plan(replace(snapshot, calls=calls, movers=())):
            if decision.job == entry.job.id and decision.quotes:
                return decision
    return None


def _seconds(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _describe(state: Lifecycle, entry: Entry, group: int) -> Limit:
    places, network = state.fleet.places, state.fleet.networks[entry.job.network]
    used, size = places.used[group], places.size[group]
    if group == SERVER:
        return Limit("server", None, used, size)
    if group in (network.group, network.pool):
        return Limit("network" if group == network.group else "machines", network.name, used, size)
    return Limit("agent", entry.job.agent, used, size)


def _reason(limit: Limit, index: float, cutoff: float | None, ahead: int) -> str:
    if limit.size == 0:
        if limit.level == "agent":
            return f"It is tied to agent {limit.name}, which is out of service."
        return f"Network {limit.name} has no agent that is taking jobs."
    full = {
        "server": "The server's capacity is used up",
        "network": f"The capacity of network {limit.name} is used up",
        "machines": f"Every machine of network {limit.name} is busy",
        "agent": f"It is tied to agent {limit.name}, which is busy",
    }[limit.level] + f" ({limit.used} of {limit.size})"
    if cutoff is None:
        return f"{full}, and nothing that runs there can be preempted just now."
    if index <= cutoff:
        return f"{full}, and its index, {index:.4g}, isn't above the cut-off, {cutoff:.4g}."
    if ahead:
        return f"{full}, and {ahead} waiting job(s) rank higher."
    return (
        f"{full}. Its index, {index:.4g}, is above the cut-off, {cutoff:.4g}, so it takes over at the next "
        "slot unless the margin or the cost of resuming outweighs the gain."
    )
