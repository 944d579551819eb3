"""Why a job is, or isn't, running."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dispatcher.core.decision.ranking import Phase, Ranking
from dispatcher.core.decision.reasons import when, why_it_waits, why_paused, why_there
from dispatcher.core.entities import Entry, Network
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.places import SERVER
from dispatcher.core.machines.suitability import context_for
from dispatcher.core.transitions import STOPPING
from policies.arrays import Floats, Ints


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


def explain(state: Lifecycle, entry: Entry, now: float) -> Explanation:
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
        decision = entry.generation.decision if entry.generation else None
        if not assignment.offer.usable:
            reason = (
                f"Its agent, {job.agent}, is out of service; it moves when that stops it or loses its lease."
            )
        elif assignment.state in STOPPING:
            reason = f"It is being preempted on {job.agent}{why_paused(decision)}"
        else:
            reason = f"It is running on {job.agent}.{why_there(decision)}"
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
    rows_ahead = _rows_ahead(ranking, entry, priority)
    ahead = len(rows_ahead)
    if priority[entry.row] == -np.inf:
        return Explanation(
            "The policy keeps it waiting until serving it is worth the price.", index, 0.0, ahead
        )
    full = state.fleet.places.full_group(int(ranking.group[entry.row]))
    network = state.fleet.networks[job.network]
    word = ""
    if entry in ranking.generations:
        why, word = _why_it_waits(state, network, entry, rows_ahead, full, now)
        if why:
            return Explanation(why, index, None, ahead)
    if full is None:
        return Explanation("A place is free, and it is about to start.", index, None, ahead)
    limit = _describe(state, entry, full)
    if limit.size == 0 and any(offer.pooled and offer.lent for offer in network.offers):
        return Explanation("Its machines are busy with other networks' jobs.", index, None, ahead, limit)
    if limit.size and entry in ranking.generations and ranking.plan.policy.prices:
        # The plan weighs a pause by its costs, so no cut-off decides it.
        behind = f", and {ahead} waiting request(s) rank higher" * bool(ahead)
        return Explanation(f"{_full(limit)}{behind}.{word}", index, None, ahead, limit)
    running = np.flatnonzero(ranking.phase == Phase.RUNNING).tolist()
    displaceable = [
        row
        for row in running
        if priority[row] < np.inf and state.fleet.places.is_within(int(ranking.group[row]), full)
    ]
    cutoff = float(scores[displaceable].min()) if displaceable else None
    return Explanation(_reason(limit, index, cutoff, ahead) + word, index, cutoff, ahead, limit)


def _rows_ahead(ranking: Ranking, entry: Entry, priority: Floats) -> Ints:
    """Those of its network's waiting jobs that rank higher."""
    rivals = np.array([one.row for one in ranking.waiting if one.job.network == entry.job.network], np.int64)
    theirs, own = priority[rivals], priority[entry.row]
    wins_tie = ranking.tiebreak[rivals] < ranking.tiebreak[entry.row]
    ahead: Ints = rivals[(theirs > own) | ((theirs == own) & wins_tie)]
    return ahead


def _why_it_waits(
    state: Lifecycle, network: Network, entry: Entry, ahead: Ints, full: int | None, now: float
) -> tuple[str | None, str]:
    """The plan's reason for a generation. Or, where a capacity alone is the cause, what to add to that."""
    generation, context = entry.generation, context_for(network, entry)
    assert generation is not None
    needs = f"It needs a context of about {context:,.0f} tokens"
    if context > network.contexts[1]:
        return f"{needs}, and no engine that has one is taking jobs.", ""
    decision, why = generation.decision, why_it_waits(generation, now)
    if why and decision and generation.starts_between:
        start = when(*(at - now for at in generation.starts_between))
        ending = f" {start} The plan's reason is `{decision.reason}`."
        if context > network.contexts[0] and all(one.obstacle == "slots" for one in decision.options):
            return f"{needs}, and every engine that has one is busy.{ending}", ""
        return (None, ending) if full is not None and decision.reason in ("slots", "capacity") else (why, "")
    engines = sum(offer.pooled for offer in network.offers)
    if not engines or not (len(ahead) or full is not None):
        return None, ""
    # No plan has come to it yet. It has the work of those ahead to wait for, and may be overtaken as long
    # again.
    work = state.ranking.jobs(now, np.append(ahead, entry.row)).work
    seconds = 0.0 if work is None else float(work.sum()) * state.settings.slot / engines
    start = when(seconds / 2, 2 * seconds)
    return (
        (None, f" {start}") if full is not None else (f"It waits behind {len(ahead):,} other(s). {start}", "")
    )


def _describe(state: Lifecycle, entry: Entry, group: int) -> Limit:
    places, network = state.fleet.places, state.fleet.networks[entry.job.network]
    used, size = places.used[group], places.size[group]
    if group == SERVER:
        return Limit("server", None, used, size)
    if group in (network.group, network.pool):
        return Limit("network" if group == network.group else "machines", network.name, used, size)
    return Limit("agent", entry.job.agent, used, size)


def _full(limit: Limit) -> str:
    return {
        "server": "The server's capacity is used up",
        "network": f"The capacity of network {limit.name} is used up",
        "machines": f"Every machine of network {limit.name} is busy",
        "agent": f"It is tied to agent {limit.name}, which is busy",
    }[limit.level] + f" ({limit.used} of {limit.size})"


def _reason(limit: Limit, index: float, cutoff: float | None, ahead: int) -> str:
    if limit.size == 0:
        if limit.level == "agent":
            return f"It is tied to agent {limit.name}, which is out of service."
        return f"Network {limit.name} has no agent that is taking jobs."
    full = _full(limit)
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
