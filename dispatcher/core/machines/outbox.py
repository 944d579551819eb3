"""The orders that are on their way to agents."""

from msgspec import Raw

from dispatcher.core.effects import Send
from dispatcher.core.entities import Agent, Assignment
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.salts import payload_for
from dispatcher.core.settings import Settings
from dispatcher.protocol.messages import Action, Command, Order


class Outbox:
    def __init__(self) -> None:
        # One counter for all agents, so that it still rises for one that was forgotten and came back.
        self.next_seq = 1
        self._to_contact: dict[Agent, None] = {}

    def order(self, assignment: Assignment, action: Action) -> None:
        """It replaces any unsent order for the job, though a rewind and another order don't clash."""
        agent, job = assignment.offer.agent, assignment.entry.job if assignment.entry else None
        agent.orders[assignment.job_id, action == "rewind"] = action, assignment, job
        # Tidying up can ride along with the next command.
        if assignment.state not in ("released", "gone"):
            self._to_contact[agent] = None

    def contact(self, agent: Agent) -> None:
        self._to_contact[agent] = None

    def forget(self, agent: Agent) -> None:
        self._to_contact.pop(agent, None)

    def commands(self, settings: Settings) -> list[Send]:
        commands = []
        for agent in self._to_contact:
            orders = [_order(*given, settings) for given in agent.orders.values()]
            # Drops go first, since a start may need the slot.
            orders.sort(key=lambda order: order.action != "drop")
            command = Command(
                agent.id.boot, settings.epoch, self.next_seq, agent.ack, settings.lease, orders, agent.poll
            )
            command.version = agent.version
            if agent.untold:
                command.refusals = {one.told.id: one.refusal.reason for one in agent.untold if one.refusal}
                agent.untold.clear()
            commands.append(Send(agent.id, command))
            self.next_seq += 1
            agent.orders.clear()
            agent.poll = False
        self._to_contact.clear()
        return commands


def _order(action: Action, assignment: Assignment, job: Job | None, settings: Settings) -> Order:
    order = Order(action, assignment.job_id, assignment.attempt)
    if job and action == "start":
        order.payload = Raw(payload_for(job, assignment.offer.facts, settings))
        order.route, order.user = job.route, job.user
        order.output, order.processed = [Raw(piece) for piece in job.output], job.processed
        order.offer, order.slot = assignment.offer.told.id, assignment.slot
        order.output_limit = settings.max_output_bytes
        if assignment.entry and assignment.entry.generation:
            order.context = int(assignment.entry.generation.owed_context)
    elif job and action == "rewind":
        order.offset = len(job.output)
    return order
