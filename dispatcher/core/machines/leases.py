"""Each agent's link, from its first report until it leaves or its lease ends."""

from typing import Literal

from dispatcher.core.effects import AgentGone, AgentId, Enrolment
from dispatcher.core.entities import Agent
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.admission import Admission
from dispatcher.core.machines.reconciler import Reconciler
from dispatcher.protocol.messages import Report

_MOST_TURNED_AWAY = 1000
_FAREWELLS = {"left": "shut down", "lease_expired": "stopped answering", "removed": "was removed"}


class Leases:
    def __init__(self, jobs: Lifecycle, reconciler: Reconciler, admission: Admission) -> None:
        # The agents of another revision of the protocol: why each is refused, and until when to say so.
        self.turned_away: dict[AgentId, tuple[str, float]] = {}
        self._jobs = jobs
        self._fleet = jobs.fleet
        self._reconciler = reconciler
        self._admission = admission

    def report(self, agent_id: AgentId, report: Report, now: float) -> None:
        agent = self._fleet.agents.get(agent_id) or self._welcome(agent_id, report, now)
        if agent is None or report.seq <= agent.report_seq:
            return
        epoch = self._jobs.settings.epoch
        applied = report.applied if report.epoch == epoch else 0
        self._note_link(agent, report, applied, now)
        # Until it is in step, an earlier daemon's commands may reach it. One that is leaving obeys nobody.
        # If it obeys a later daemon, its jobs and the places that they free are no longer ours to use.
        is_ours = report.epoch <= epoch and (agent.in_step or report.leaving)
        haunted = [offer.network for offer in agent.offers.values()] if agent.ghost else []
        has_news = report.offers is not None and report.since <= agent.version
        if has_news and (is_ours or not (agent.ghost or agent.assignments)):
            self._admission.take_news(agent, report, now)
        if not is_ours or (agent.version != report.version and not report.leaving):
            agent.poll = True
            self._jobs.outbox.contact(agent)
            return

        self._reconciler.compare(agent, report, applied, now)
        if agent.ghost:
            self._fleet.set_ghost(agent, False)
            self._reconciler.recovery.settle_doubts(haunted)
        if report.leaving:
            self.dismiss(agent, now, "left")
        elif report.heartbeat:
            self._reconciler.answer_heartbeat(agent, applied, now)

    def offline(self, agent_id: AgentId, connection: int) -> None:
        """A last will. It stops new jobs but frees nothing: a cut-off agent works until its lease ends."""
        if agent := self._fleet.agents.get(agent_id):
            agent.dead_connection = max(agent.dead_connection, connection)
            self._admission.review(agent.offers.values())

    def turn_away(self, agent_id: AgentId, reason: str, now: float) -> None:
        if agent_id in self.turned_away or len(self.turned_away) < _MOST_TURNED_AWAY:
            self.turned_away[agent_id] = reason, now + self._jobs.settings.lease

    def recover(self, known: Enrolment, now: float, grace: float) -> None:
        # If the lease was raised, the last daemon may have granted the new one before storing that.
        lease = max(known.lease, self._jobs.settings.lease)
        self._admission.recover(self._add(known.agent, now + lease + grace), known, now)

    def expire(self, due: float, now: float) -> None:
        for agent in [agent for agent in self._fleet.agents.values() if agent.expires_at <= due]:
            self.dismiss(agent, now, "lease_expired")
        if self.turned_away:
            self.turned_away = {agent: told for agent, told in self.turned_away.items() if told[1] > now}

    def dismiss(self, agent: Agent, now: float, why: Literal["left", "lease_expired", "removed"]) -> None:
        """Unless it is removed, the agent has stopped all work: it said so, or its lease has ended."""
        cause, offers = f"agent {agent.id.name} {_FAREWELLS[why]}", list(agent.offers.values())
        networks = [offer.network for offer in offers]
        for offer in offers if why == "removed" else ():
            self._admission.evict(offer, now, cause)
        if was_ghost := agent.ghost:
            self._fleet.set_ghost(agent, False)
        agent.accepting = False
        self._reconciler.review(*offers)
        for offer in offers:
            self._admission.remove(offer, now, cause, silent=why == "lease_expired")
        del self._fleet.agents[agent.id]
        self._admission.review((), networks)
        self._jobs.outbox.forget(agent)
        if was_ghost:
            self._reconciler.recovery.settle_doubts(networks)
        self._jobs.effects.append(AgentGone(agent.id, why, [offer.told for offer in offers]))

    def _welcome(self, agent_id: AgentId, report: Report, now: float) -> Agent | None:
        if report.leaving:
            return None
        self._reconciler.blame.joined(agent_id, report, now)
        if report.epoch:
            self._reconciler.recovery.expect_others(now)
        if self.turned_away:  # it may have been upgraded
            self.turned_away = {
                one: told for one, told in self.turned_away.items() if one.name != agent_id.name
            }
        return self._add(agent_id, now + self._jobs.settings.lease)

    def _add(self, agent_id: AgentId, lease_end: float) -> Agent:
        agent = Agent(agent_id, lease_end, lease_end, self._jobs.outbox.next_seq)
        self._fleet.agents[agent_id] = agent
        return agent

    def _note_link(self, agent: Agent, report: Report, applied: int, now: float) -> None:
        before = agent.in_step and agent.accepting, agent.online
        agent.report_seq, agent.connection = report.seq, report.connection
        agent.accepting = report.accepting and not report.leaving
        self._renew(agent, applied, now)
        if agent.online != before[1]:
            self._admission.review(agent.offers.values())
        elif (agent.in_step and agent.accepting) != before[0]:
            self._reconciler.review(*agent.offers.values())

    def _renew(self, agent: Agent, applied: int, now: float) -> None:
        lease_end = now + self._jobs.settings.lease
        if applied > agent.applied:
            agent.applied, agent.deaf_at = applied, lease_end
        # Or an agent that can speak but not hear would keep its jobs and places for ever.
        if now < agent.deaf_at:
            agent.ack, agent.expires_at = agent.report_seq, max(agent.expires_at, lease_end)
