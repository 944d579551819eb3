"""What must be true of the core after any event. Slow: for tests and fault simulation."""

from dispatcher.core.board import Phase
from dispatcher.core.lifecycle import Lifecycle
from dispatcher.core.scheduler import Scheduler


def check(scheduler: Scheduler) -> None:
    _check_buffers(scheduler.state)
    _check_holds(scheduler.state)
    _check_places(scheduler.state)


def _check_buffers(state: Lifecycle) -> None:
    buffers, board = state.buffers, state.board
    buffered = [entry for queue in buffers.queues.values() for entry in queue]
    assert set(buffered) == {entry for entry in state.entries.values() if entry.outcome is None}
    assert buffers.jobs == len(buffered)
    assert buffers.payload_bytes == sum(len(entry.job.payload) for entry in buffered)
    assert buffers.unlisted <= buffers.queues.keys()
    assert set(board.entries) == {queue[0] for queue in buffers.queues.values()}
    assert set(board.waiting) <= set(board.entries)
    for row, (entry, phase) in enumerate(zip(board.entries, board.phase.tolist(), strict=True)):
        assert entry.row == row
        assert (entry in board.waiting) == (phase == Phase.WAITING)
        if entry.hold is None and entry.may_start:
            assert entry in board.waiting, f"job {entry.job.id} is stranded"
    assert not any(entry.job.finished for entry in state.entries.values())


def _check_holds(state: Lifecycle) -> None:
    for entry in state.entries.values():
        if hold := entry.hold:
            assert hold.entry is entry and hold.attempt == entry.job.attempt
            assert state.fleet.agents[hold.agent.id].holds[entry.job.id] is hold
            assert hold.attempt == entry.stored_attempt, f"job {entry.job.id} runs before it is stored"
    for agent in state.fleet.agents.values():
        for hold in agent.holds.values():
            assert (hold.entry is None) == (hold.want == "drop")
            assert hold.entry is None or hold.entry.hold is hold
    assert all(hold.occupies for hold in state.fleet.pausing)


def _check_places(state: Lifecycle) -> None:
    fleet, places = state.fleet, state.fleet.places
    used = [0] * len(places.used)
    for agent in fleet.agents.values():
        count = sum(hold.occupies for hold in agent.holds.values()) + agent.ghost * agent.slots
        assert (agent in agent.network.idle) == (agent.pooled and count < agent.slots)
        group = agent.group
        while group >= 0:
            used[group] += count
            group = places.parent[group]
    assert used == places.used
    for network in fleet.networks.values():
        members = [agent for agent in fleet.agents.values() if agent.network is network]
        assert places.size[network.pool] == sum(agent.slots for agent in members if agent.pooled)
        assert network.ghosts == sum(agent.ghost for agent in members)
