"""What each job has been through, and the promises about attempts and sick agents."""

from collections import Counter, defaultdict

import msgspec

from dispatcher.core.machines.suitability import suits
from tests.faults.timeline import Violation

_MOST_SPOILT = 8  # jobs that one sick agent may draw in two seconds beside a healthy one


class Attempts:
    def __init__(self, timeline):
        self.machines = {}  # by id, dead ones too
        self._timeline = timeline
        self._strikes = Counter()  # by job: the accidents that nobody could tell from its own doing
        self._given = defaultdict(dict)  # by daemon and agent: the jobs that it last knew to run there
        self._heard_at = {}
        self._stalled = set()
        self._spoilt = defaultdict(list)  # by daemon and model: when
        self._sick_for = defaultdict(set)  # by job: the offers that have spoilt it

    def struck(self, job):
        self._strikes[job] += 1

    def commanded(self, daemon, send):
        for order in send.command.orders:
            if order.action in ("start", "resume"):
                self._given[daemon, send.agent][order.job] = None

    def heard(self, daemon, name, report):
        agent = name, report.boot
        self._heard_at[daemon, agent] = self._timeline.now
        self._given[daemon, agent].update((held.job, None) for held in report.jobs)
        jobs = self.machines[agent].state.jobs  # the report that gave the cause may have been lost
        for held in report.jobs:
            if "stood still" in (held.error or (held.job in jobs and jobs[held.job].error) or ""):
                self._strikes[held.job] += (agent, held.job, held.attempt) not in self._stalled
                self._stalled.add((agent, held.job, held.attempt))

    def dismissed(self, daemon, agent):
        jobs = self._given.pop((daemon, agent), ())
        if not self.machines[agent].poisoned and daemon.offline_at <= self._heard_at.get((daemon, agent), 0):
            self._strikes.update(list(jobs))

    def spoilt(self, leader, execution):
        """A sick machine has failed or lost a job."""
        machine, now, tried = execution.machine, self._timeline.now, self._sick_for[execution.job]
        model, agents = execution.model, leader.core.state.fleet.agents
        healthy = [
            offer
            for offer in leader.core.state.fleet.offers
            if offer.pooled
            and offer.network.name == model.network
            and not (self.machines[offer.agent.id].sickness or offer.health.failures)
        ]
        # Its first loss is an accident like any other. After that the daemon should know better.
        entry = leader.core.state.entries.get(execution.job)
        others = [offer for offer in healthy if offer.name not in tried and entry and suits(offer, entry)]
        if model.name not in tried or not others:
            self.struck(execution.job)
        tried.add(model.name)
        recent = self._spoilt[leader, model]
        heard = machine.id in agents and machine.state.applied[0] == leader.epoch
        recent[:] = [at for at in recent if at > now - 2] + [now] if healthy and heard else []
        if len(recent) > _MOST_SPOILT:
            raise Violation(f"sick agent: {machine} has drawn {len(recent)} jobs beside a healthy agent")

    def gave_up(self, row, payload):
        healthy = not msgspec.json.decode(payload)["end"].startswith("kills")
        if healthy and row.failures > self._strikes[row.id]:
            raise Violation(
                f"healthy job: {row.id} spent {row.failures} attempts on {self._strikes[row.id]} accidents"
            )
