"""What must be true of the core after any event. Slow: for tests and fault simulation."""

from dispatcher.core.decision.ranking import Phase
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.scheduler import Scheduler
from dispatcher.core.transitions import STOPPING, UNWANTED


def check(scheduler: Scheduler) -> None:
    _check_buffers(scheduler.state)
    _check_assignments(scheduler.state)
    _check_places(scheduler.state)


def _check_buffers(state: Lifecycle) -> None:
    buffers, ranking = state.buffers, state.ranking
    buffered = [entry for queue in buffers.queues.values() for entry in queue]
    assert set(buffered) == {entry for entry in state.entries.values() if entry.outcome is None}
    assert buffers.jobs == len(buffered)
    assert buffers.payload_bytes == sum(len(entry.job.payload) for entry in buffered)
    assert buffers.unlisted <= buffers.queues.keys()
    assert set(ranking.entries) == {entry for queue in buffers.queues.values() for entry in queue.competing}
    assert set(buffers.backlog) == {entry for queue in buffers.queues.values() for entry in queue.backlog}
    for (network, user), queue in buffers.queues.items():
        parallel = ranking.plan.system.spec.networks[network].buffers(user)
        assert not queue.backlog or len(queue.competing) >= parallel, f"a buffer of {user} stands empty"
    assert set(ranking.waiting) <= set(ranking.entries)
    for row, (entry, phase) in enumerate(zip(ranking.entries, ranking.phase.tolist(), strict=True)):
        assert entry.row == row
        assert (entry in ranking.waiting) == (phase == Phase.WAITING)
        if entry.assignment is None and entry.may_start:
            assert entry in ranking.waiting, f"job {entry.job.id} is stranded"
    assert not any(entry.job.finished for entry in state.entries.values())


def _check_assignments(state: Lifecycle) -> None:
    fleet = state.fleet
    for entry in state.entries.values():
        if assignment := entry.assignment:
            assert assignment.entry is entry and assignment.attempt == entry.job.attempt
            assert (
                assignment.offer in fleet.offers and assignment.offer.assignments[entry.job.id] is assignment
            )
            assert entry.outcome or assignment.offer.network.name == entry.job.network
            assert not entry.reclaimable
            assert entry.awaits_store == (assignment.state == "reserved"), (
                f"job {entry.job.id} runs before it is stored"
            )
    for agent in fleet.agents.values():
        of_offers = [one for offer in agent.offers.values() for one in offer.assignments.values()]
        assert len(of_offers) == len(agent.assignments)
        for assignment in of_offers:
            assert agent.assignments[assignment.job_id] is assignment
            assert assignment.state not in ("new", "gone")
            assert (assignment.entry is None) == (assignment.state in UNWANTED)
            assert assignment.entry is None or assignment.entry.assignment is assignment
            assert assignment.state not in STOPPING or assignment in fleet.pausing
    assert all(assignment.occupies for assignment in fleet.pausing)


def _check_places(state: Lifecycle) -> None:
    fleet, places = state.fleet, state.fleet.places
    assert set(fleet.offers) == {offer for agent in fleet.agents.values() for offer in agent.offers.values()}
    used = [0] * len(places.used)
    for offer in fleet.offers:
        count = sum(assignment.occupies for assignment in offer.assignments.values()) + offer.ghost
        assert (offer in offer.network.idle) == (offer.pooled and count < offer.places)
        beside = [one for one in offer.machine if one.engine_key == offer.engine_key]
        lent = sum(places.used[one.group] for one in beside) - count
        assert offer.lent == lent or any(one.ghost for one in beside)
        assert offer.agent.ghost or not offer.ghost
        assert not offer.usable or (offer.network.name and offer.agent.accepting and not offer.refusal)
        assert all(offer.assignments[job_id].occupies for job_id in offer.engine.runs)
        assert set(offer.engine.prefilling) <= set(offer.engine.runs.values())
        group = offer.group
        while group >= 0:
            used[group] += count
            group = places.parent[group]
    for group, excess in fleet.overcounted.items():
        assert excess == 0 or any(agent.ghost for agent in fleet.agents.values())
        used[group] -= excess
    assert used == places.used
    for network in (fleet.nowhere, *fleet.networks.values()):
        members = [offer for offer in fleet.offers if offer.network is network]
        assert places.size[network.pool] == sum(offer.places for offer in members if offer.pooled)
        assert set(members) == set(network.offers)
        assert network.ghost_slots == sum(offer.ghost for offer in members)
