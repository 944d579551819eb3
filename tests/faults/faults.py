"""What can go wrong, and what operators do. Each takes the world, and returns details for the story."""

import math

from tests.faults.scenario import DAEMON_JUMP, draw_plan


def _seconds(world):
    """A blink, most of a lease, about a lease, well over one, or a long outage."""
    chance = world.timeline.random
    spans = (0, 0.1), (0.1, 0.7), (0.7, 1.1), (1.1, 2), (2, 5)
    return world.scenario.lease * chance.uniform(*chance.choices(spans, (3, 3, 3, 3, 1))[0])


def _machine(world):
    """One that holds jobs, if there is one."""
    machines = world.broker.machines
    return world.timeline.random.choice([one for one in machines if one.state.jobs] or machines)


def _model(world, machine):
    """One that has work, if there is one."""
    busy = [execution.model for execution in machine.executions.values()]
    return world.timeline.random.choice(busy or [*machine.models.values()] or machine.by_number)


def _client(world):
    return world.leader if world.timeline.random.random() < 0.25 else _machine(world)


def partition(world):
    client, until = _client(world), world.lasting(_seconds(world))
    ways = world.timeline.random.choice((["mute_until"], ["deaf_until"], ["mute_until", "deaf_until"]))
    for way in ways:
        setattr(client, way, max(until, getattr(client, way)))
    return client, *ways, until


def agent_goes_deaf(world):
    """It goes on reporting, and nobody mends it until all jobs have finished. Another takes its place."""
    machine = _machine(world)
    machine.deaf_until = math.inf
    world.boot(machine.name)
    return (machine,)


def connection_drops(world):
    machine = _machine(world)
    world.broker.send_will(machine, _seconds(world))
    seconds = _seconds(world)
    world.lasting(seconds)
    world.broker.disconnect(machine, seconds)
    return (machine,)


def broker_crashes(world):
    seconds = _seconds(world)
    world.lasting(seconds + 1)
    world.broker.crash(seconds)
    return (seconds,)


def daemon_crashes(world):
    world.leader.die()
    world.elect_after(_seconds(world))
    return ()


def daemon_restarts_at_once(world):
    world.leader.die()
    world.elect_after(0.01)
    return ()


def leader_freezes(world):
    """A standby takes over as early as it may, if the freeze lasts that long."""
    leader, seconds = world.leader, _seconds(world)
    wakes_at = world.lasting(seconds)
    leader.freeze(seconds)
    if wakes_at > leader.leads_until:
        world.elect_after(max(0.0, leader.leads_until - world.timeline.now))
    return (seconds,)


def leader_loses_its_lock(world):
    """The database closed its session, so a standby takes over while it still gives orders."""
    world.elect_after(0)
    return ()


def leader_is_cut_off(world):
    """It stops hearing agents, and some time later loses its lock too."""
    seconds = _seconds(world)
    world.leader.deaf_until = world.lasting(2 * seconds)
    world.elect_after(seconds)
    return (seconds,)


def disk_stalls(world):
    world.store.stalled_until = world.lasting(_seconds(world))
    return (world.store.stalled_until,)


def disk_fails(world):
    world.store.failing_until = world.lasting(_seconds(world))
    return (world.store.failing_until,)


def agent_crashes(world):
    machine = _machine(world)
    machine.crash()
    return (machine,)


def agent_freezes(world):
    machine, seconds = _machine(world), _seconds(world)
    world.lasting(seconds)
    machine.freeze(seconds)
    return machine, seconds


def agent_starts_twice(world):
    """A second process under the same name, until the first is stopped."""
    machine, seconds = _machine(world), _seconds(world)
    world.lasting(seconds)
    world.boot(machine.name)
    machine.later(seconds, machine.leave, 0)
    return (machine,)


def agent_leaves(world):
    machine, grace = _machine(world), world.timeline.random.choice((0, 0.3, 3))
    world.lasting(grace)
    machine.handle(machine.leave, grace)
    return machine, grace


def engine_dies(world):
    machine, seconds = _machine(world), _seconds(world)
    world.lasting(seconds)
    machine.lose_engine(_model(world, machine), seconds)
    return machine, seconds


def agent_retires(world):
    machine = _machine(world)
    machine.handle(lambda: machine.state.retire(machine.clock()))
    return (machine,)


def model_goes_and_comes_back(world):
    machine, seconds = _machine(world), _seconds(world)
    model, grace = _model(world, machine), world.timeline.random.choice((0, 0.3, 3))
    world.lasting(seconds + grace)
    machine.handle(machine.withdraw, model, grace)
    machine.later(seconds, machine.add, model.served)
    return machine, model.name, seconds


def idle_models_are_unloaded(world):
    machine = _machine(world)
    for model in set(machine.by_number) - {execution.model for execution in machine.executions.values()}:
        model.change(loaded=False)
    machine.handle(machine.describe)
    return (machine,)


def other_weights_are_loaded(world):
    """For a while. The offer is refused meanwhile, unless it is the network's only one."""
    machine, seconds = _machine(world), _seconds(world)
    model = _model(world, machine)

    def load(weights):
        model.change(model=weights)
        machine.describe()

    world.lasting(seconds)
    machine.handle(load, "other")
    machine.later(seconds, load, model.network)
    return machine, model.name, seconds


def slots_change(world):
    """Of an engine, or an agent's own. Agents that name one machine must agree on its slots."""
    machine, slots = _machine(world), world.timeline.random.randint(1, 4)
    model = _model(world, machine)

    def change():
        for one in machine.beside(model):
            one.slots = slots
        world.truth.resized(model.engine, slots)
        machine.describe()

    if not model.served.machine:
        machine.handle(change)
    return machine, model.name, slots


def agent_falls_sick(world):
    """It takes jobs, and at once fails or loses every one."""
    machine, seconds = _machine(world), world.timeline.random.uniform(5, 30)
    machine.sickness = world.timeline.random.choice(("failed", "lost"))
    machine.sick_until = world.lasting(seconds)
    world.submit_burst(_model(world, machine).network)
    return machine, machine.sickness, seconds


def agent_clock_jumps(world):
    """Forward by any amount, as after a suspension."""
    machine, seconds = _machine(world), _seconds(world)
    machine.jump_clock(seconds)
    return machine, seconds


def daemon_clock_jumps(world):
    """Forward, within the lease's margin."""
    leader, now, lease = world.leader, world.timeline.now, world.scenario.lease
    if now >= leader.jumped_at + lease:
        leader.jumped_at = now
        leader.jump_clock(DAEMON_JUMP * lease)
    return ()


def user_cancels(world):
    """Or the client of a connected request hangs up."""
    leader = world.leader
    if jobs := list(leader.core.state.entries):
        leader.handle(leader.cancel, world.timeline.random.choice(jobs))
    return ()


def operator_drains(world):
    name, seconds = _machine(world).name, _seconds(world)
    world.lasting(seconds)
    world.drain(name, True)
    world.timeline.after(seconds, world.drain, name, False)
    return name, seconds


def operator_replans(world):
    world.plan = plan = draw_plan(world.timeline.random, world.scenario)
    world.leader.handle(world.leader.replan, plan)
    return (describe(plan),)


def describe(plan):
    spec = plan.system.spec
    networks = {name: network.capacity for name, network in spec.networks.items()}
    return f"{type(plan.policy).__name__}, capacity {spec.capacity}, {networks}, {plan.guards}"


FAULTS = (
    partition,
    agent_goes_deaf,
    connection_drops,
    broker_crashes,
    daemon_crashes,
    daemon_restarts_at_once,
    leader_freezes,
    leader_loses_its_lock,
    leader_is_cut_off,
    disk_stalls,
    disk_fails,
    agent_crashes,
    agent_freezes,
    agent_starts_twice,
    agent_leaves,
    engine_dies,
    agent_retires,
    model_goes_and_comes_back,
    idle_models_are_unloaded,
    other_weights_are_loaded,
    slots_change,
    agent_falls_sick,
    agent_clock_jumps,
    daemon_clock_jumps,
    user_cancels,
    operator_drains,
    operator_replans,
)
