"""What must be true of the core after any event. Slow: for tests and fault simulation."""

from dispatcher.core.decision.ranking import Phase
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.scheduler import Scheduler


def check(scheduler: Scheduler) -> None:
    _check_buffers(scheduler.state)
    _check_holds(scheduler.state)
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


def _check_holds(state: Lifecycle) -> None:
    for entry in state.entries.values():
        if assignment := entry.assignment:
            assert assignment.entry is entry and assignment.attempt == entry.job.attempt
            assert state.fleet.agents[assignment.agent.id].assignments[entry.job.id] is assignment
            assert not entry.reclaimable
            assert entry.awaits_store == assignment.awaits_store, (
                f"job {entry.job.id} runs before it is stored"
            )
    for agent in state.fleet.agents.values():
        for assignment in agent.assignments.values():
            assert (assignment.entry is None) == (assignment.want == "drop")
            assert assignment.entry is None or assignment.entry.assignment is assignment
    assert all(assignment.occupies for assignment in state.fleet.pausing)


def _check_places(state: Lifecycle) -> None:
    fleet, places = state.fleet, state.fleet.places
    used = [0] * len(places.used)
    for agent in fleet.agents.values():
        count = (
            sum(assignment.occupies for assignment in agent.assignments.values()) + agent.ghost * agent.slots
        )
        assert (agent in agent.network.idle) == (agent.pooled and count < agent.places)
        assert all(agent.assignments[job_id].occupies for job_id in agent.engine.runs)
        assert set(agent.engine.readers) <= set(agent.engine.runs.values())
        group = agent.group
        while group >= 0:
            used[group] += count
            group = places.parent[group]
    for group, excess in fleet.overcounted.items():
        assert excess == 0 or any(agent.ghost for agent in fleet.agents.values())
        used[group] -= excess
    assert used == places.used
    for network in fleet.networks.values():
        members = [agent for agent in fleet.agents.values() if agent.network is network]
        assert places.size[network.pool] == sum(agent.places for agent in members if agent.pooled)
        assert members == list(network.agents)
        assert network.ghosts == sum(agent.ghost for agent in members)
