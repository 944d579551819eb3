"""Agents, the places that they fill, and the orders on their way to them."""

import math
from collections import Counter

from msgspec import Raw

from dispatcher.core.effects import AgentId, Enrolment, Send
from dispatcher.core.entities import Agent, Assignment, Network
from dispatcher.core.jobs.job import Job
from dispatcher.core.machines.places import SERVER, Places
from dispatcher.core.settings import Settings
from dispatcher.protocol.messages import REVISION, Action, Command, Order
from policies.engines.engine import Engine
from policies.engines.host import Host, Loads
from policies.system import SystemSpec

_PAUSE_PATIENCE = 0.1  # of the lease; after that a job that won't pause no longer counts as making way


class Fleet:
    def __init__(self) -> None:
        self.places = Places()
        self.networks: dict[str, Network] = {}
        self.agents: dict[AgentId, Agent] = {}
        self.enrolling: Counter[AgentId] = Counter()  # enrolments on their way to the store
        self.draining: set[str] = set()
        self.pausing: dict[Assignment, None] = {}  # told to pause, and still running
        # One counter for all agents, so that it still rises for one that was forgotten and came back.
        self.next_seq = 1
        self._to_contact: dict[Agent, None] = {}
        self.overcounted: dict[int, int] = {}  # by group: ghosts' slots that can't all be in use
        self._machines: dict[str, list[Agent]] = {}
        self._loads = Loads()

    def resize(self, spec: SystemSpec) -> None:
        self.places.size[SERVER] = spec.capacity
        for network in self.networks.values():
            self.places.size[network.group] = 0
        for name, settings in spec.networks.items():
            self.places.size[self.network(name).group] = settings.capacity
        self._discount_ghosts()

    def network(self, name: str) -> Network:
        if name not in self.networks:
            group = self.places.add(SERVER)
            self.networks[name] = Network(name, group, self.places.add(group))
        return self.networks[name]

    def add(self, enrolment: Enrolment, now: float, lease: float) -> Agent:
        agent_id, slots, network = enrolment.agent, enrolment.slots, self.network(enrolment.network)
        group, ends = self.places.add(network.group), now + lease
        neighbours = self._machines.get(enrolment.machine or "")
        engine = Engine(now, neighbours[0].engine.host if neighbours else Host(self._loads))
        agent = Agent(agent_id, network, slots, group, ends, ends, self.next_seq, engine)
        self.agents[agent_id] = agent
        network.agents[agent] = None
        if enrolment.machine is not None:
            agent.machine, agent.sharing = enrolment.machine, self._machines.setdefault(enrolment.machine, [])
            agent.sharing.append(agent)
            self._share(agent)
        return agent

    def remove(self, agent: Agent) -> None:
        agent.accepting = False
        self.review(agent)
        self.set_ghost(agent, False)
        self.places.remove(agent.group)
        self._to_contact.pop(agent, None)
        del self.agents[agent.id], agent.network.agents[agent]
        if agent.machine is not None:
            agent.sharing.remove(agent)
            agent.engine.host.remove(agent.engine)
            self._share(agent)
            if not agent.sharing:
                del self._machines[agent.machine]

    def set_ghost(self, agent: Agent, ghost: bool) -> None:
        if ghost != agent.ghost:
            agent.ghost = ghost
            step = 1 if ghost else -1
            agent.network.ghosts += step
            agent.network.ghost_slots += step * agent.slots
            agent.network.found += agent.found
            self.places.take(agent.group, step * agent.slots)
            self._discount_ghosts()
            self._share(agent)
            self._note_idleness(agent)

    def _discount_ghosts(self) -> None:
        """The last daemon kept to the capacities, so ghosts can't hold places where jobs were found running.

        Those places can therefore change hands, and preemption goes on.
        """
        networks, places = self.networks.values(), self.places
        counts = {network.group: (network.ghost_slots, network.found) for network in networks}
        counts[SERVER] = sum(one.ghost_slots for one in networks), sum(one.found for one in networks)
        for group, (slots, found) in counts.items():
            excess = max(0, slots - max(0, places.size[group] - found))
            places.used[group] -= excess - self.overcounted.get(group, 0)
            self.overcounted[group] = excess

    def review(self, agent: Agent) -> bool:
        """Bring the agent's capacity in line with its condition, and say whether that changed."""
        usable = agent.in_step and agent.enrolled and agent.accepting and agent.online
        pooled = usable and agent.id.name not in self.draining and not agent.health.resting
        size = agent.places if usable else 0
        if (usable, pooled, size) == (agent.usable, agent.pooled, self.places.size[agent.group]):
            return False
        network = agent.network
        self.places.move(agent.group, network.pool if pooled else network.group)
        agent.usable, agent.pooled = usable, pooled
        self._resize(agent, size)
        return True

    def measure_contexts(self, network: Network) -> None:
        """Bring `network.contexts` up to date."""
        staying = [agent for agent in network.agents if agent.id.name not in self.draining]
        # An agent whose engine has never been up has no context to wait for.
        known = [agent.engine.context for agent in staying if agent.pooled or agent.engine.facts] or [
            math.inf
        ]
        usable = [agent.engine.context for agent in staying if agent.pooled] or known
        network.contexts = min(usable), max(usable), max(known)

    def occupy(self, assignment: Assignment, occupies: bool, now: float) -> None:
        if occupies != assignment.occupies:
            agent, assignment.occupies = assignment.agent, occupies
            self.places.take(agent.group, 1 if occupies else -1)
            if agent.sharing:
                self._share(agent)
            if occupies:
                self._note_company(assignment)
            self._note_idleness(agent)
            self.pausing.pop(assignment, None)
            if not occupies and agent.engine.runs:
                agent.engine.stop(assignment.job_id, now)

    def forget(self, assignment: Assignment, now: float) -> None:
        self.occupy(assignment, False, now)
        del assignment.agent.assignments[assignment.job_id]

    def making_way(self, now: float, lease: float) -> list[Assignment]:
        """The jobs whose places are about to come free."""
        recent = now - _PAUSE_PATIENCE * lease
        return [one for one in self.pausing if one.ordered_at >= recent and one.agent.usable]

    def order(self, assignment: Assignment, action: Action) -> None:
        job = assignment.entry.job if assignment.entry else None
        assignment.agent.orders[assignment.job_id, action == "rewind"] = action, assignment.attempt, job
        # Tidying up can ride along with the next command.
        if action != "drop" or assignment.occupies or assignment.stray:
            self.contact(assignment.agent)

    def contact(self, agent: Agent) -> None:
        self._to_contact[agent] = None

    def commands(self, settings: Settings) -> list[Send]:
        commands = []
        for agent in self._to_contact:
            orders = [_order(job_id, *given, settings) for (job_id, _), given in agent.orders.items()]
            for order in orders:
                if order.action == "start" and (assignment := agent.assignments.get(order.job)):
                    order.slot = assignment.slot
                    if assignment.entry and assignment.entry.demand:
                        order.context = int(assignment.entry.demand.owed_context)
            # Drops go first, since a start may need the slot.
            orders.sort(key=lambda order: order.action != "drop")
            command = Command(
                agent.id.boot, settings.epoch, self.next_seq, agent.ack, settings.lease, orders, agent.poll
            )
            command.revision = REVISION
            commands.append(Send(agent.id, command))
            self.next_seq += 1
            agent.orders.clear()
            agent.poll = False
        self._to_contact.clear()
        return commands

    def _note_company(self, assignment: Assignment) -> None:
        agent, used = assignment.agent, self.places.used
        assignment.crowdings = agent.crowdings
        taken = sum(used[one.group] for one in agent.sharing) if agent.sharing else used[agent.group]
        if taken > 1:
            for one in agent.sharing or (agent,):
                one.crowdings, one.most_used = one.crowdings + 1, max(one.most_used, taken)

    def _share(self, agent: Agent) -> None:
        """A place that one of a machine's agents takes is lost to the others."""
        used = self.places.used
        taken = sum(used[one.group] for one in agent.sharing)
        has_ghost = any(one.ghost for one in agent.sharing)
        for one in agent.sharing:
            one.lent = taken - used[one.group]
            if has_ghost:
                one.lent = min(one.lent, one.slots - one.found)
            alike = (other for other in agent.sharing if other is not one and other.model == one.model)
            one.lent_alike = min(one.lent, sum(used[other.group] for other in alike))
            if one.usable:
                self._resize(one, one.places)

    def _resize(self, agent: Agent, size: int) -> None:
        self.places.size[agent.group] = size
        self.places.size[agent.network.pool] += size * agent.pooled - agent.offered
        agent.offered = size * agent.pooled
        self._note_idleness(agent)

    def _note_idleness(self, agent: Agent) -> None:
        if agent.pooled and self.places.free(agent.group) > 0:
            agent.network.idle[agent] = None
        else:
            agent.network.idle.pop(agent, None)


def _order(job_id: str, action: Action, attempt: int, job: Job | None, settings: Settings) -> Order:
    order = Order(action, job_id, attempt)
    if job and action == "start":
        order.payload, order.user, order.processed = Raw(job.payload), job.user, job.processed
        order.route = job.route
        order.output, order.output_limit = [Raw(piece) for piece in job.output], settings.max_output_bytes
    elif job and action == "rewind":
        order.offset = len(job.output)
    return order
