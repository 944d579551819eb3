"""One run: a storm of faults, then calm, in which everything must finish and fall quiet.

A seed picks 1 to 3 networks, 2 or 3 agents of 1 to 3 slots, a policy with guards, buffers and backlogs, a
lease of 3 to 10 s, and 4 to 14 jobs. One agent may offer up to four models, on two engines. Jobs are commands
or generations, and a generation may live only with its connection. A backend may decline a pause, or pass
its last checkpoint midway. Each piece of a job's log names the execution that wrote it, so a log that was
joined from two executions shows. The faults are these:

- Messages: lost, repeated, reordered, and delayed by up to 1.5 leases.
- Links: as slow as 60 kB/s, under payloads, logs and results of up to 300 kB. Cut one way or both. An agent
  that stays deaf until all jobs have finished.
- Broker: dropped connections and crashes, with last wills that come late or never.
- Daemon: crashes that lose unwritten records, with downtime from 10 ms to five leases.
- Leadership: a leader that freezes and wakes after a takeover, or loses its lock while it still gives
  orders.
- Store: slow, stalled, failing and fenced writes, and writes that fail but did commit.
- Agents: crash, freeze, leave, retire, restart, run twice under one name, lose an engine, stop work slowly,
  or fail or lose every job of a burst.
- Models: go and come back, are unloaded, push each other out, change their slots, or have other weights.
- Clocks: an agent's runs 8% slow or fast and jumps forward. The daemon's is up to 3% off, jumps forward by
  5% of a lease, and starts 20 s early or late.
- People: cancel jobs, drain agents, and reload users, capacities and the policy.
"""

import itertools
import logging
import math

import msgspec

from dispatcher.beliefs.files import Terms
from dispatcher.daemon import saved_state
from dispatcher.store.base import LEADER_SECONDS
from tests.faults.broker import Broker
from tests.faults.daemon import Daemon
from tests.faults.faults import FAULTS, describe
from tests.faults.machine import Machine
from tests.faults.scenario import SLOT, USERS, draw_plan, draw_scenario
from tests.faults.store import Store
from tests.faults.timeline import Timeline, Violation
from tests.faults.truth import Truth

_ENDS = {"completed": 88, "failed": 6, "kills its agent": 3, "kills its engine": 3}
_SIZES = (3_000, 20_000, 300_000)
_PATIENCE = 900  # seconds; each poison job can take a lease for each of its attempts
_QUIET_HEARTBEATS, _QUIET_BYTES = 2, 200


class World:
    faults, machine_class, daemon_class, saving = FAULTS, Machine, Daemon, Terms()

    def __init__(self, seed, narrate=None):
        self.timeline = timeline = Timeline(seed, narrate)
        self.scenario = self.draw_scenario(timeline.random)
        self.plan = draw_plan(timeline.random, self.scenario)
        self.truth = Truth(timeline)
        self.broker = Broker(timeline, self.scenario)
        self.store = Store(timeline, self.scenario, self.truth)
        self.boots = itertools.count()
        self.contexts = {}  # by offer
        self.draining = set()
        self.leader = None
        self._calm_at = 0.0
        self._had_burst = False
        # A few kinds, often, reach corners that all kinds, thinly spread, don't.
        self._faults = timeline.random.sample(
            self.faults, timeline.random.choice((2, 3, 5, len(self.faults)))
        )

    def draw_scenario(self, chance):
        return draw_scenario(chance)

    def run(self):
        """Raises if a promise is broken."""
        self.timeline.say("world", self.scenario)
        self.timeline.say("world", describe(self.plan))
        self.leader = self.daemon_class(self)
        for name in self.scenario.agents:
            self.boot(name)
        logging.disable()  # the story tells more
        try:
            self._storm()
            self._calm()
        finally:
            logging.disable(logging.NOTSET)

    # For faults

    def lasting(self, seconds):
        """When a fault that begins now will be over."""
        until = self.timeline.now + seconds
        self._calm_at = max(self._calm_at, until)
        return until

    def tempt_fate(self):
        if self.timeline.mishap(self.scenario.spite):
            self.timeline.after(self.timeline.random.random() ** 4, self._inject)

    def submit_burst(self, network):
        """Short, healthy jobs, once in a run."""
        if not self._had_burst:
            self._had_burst = True
            for number in range(16):
                payload = {"mode": self.scenario.modes[0], "steps": 1, "pace": 0.01, "end": "completed"}
                self.timeline.after(
                    0.1 * number, self._submit, f"burst{number}", USERS[number % 4], network, payload
                )

    def boot(self, name):
        self.machine_class(self, name)

    def replace(self, machine):
        """As a service manager would."""

        def restart():
            if all(
                other.name != machine.name or other.deaf_until == math.inf for other in self.broker.machines
            ):
                self.boot(machine.name)

        seconds = self.timeline.random.choice((0.05, 0.5, self.scenario.lease))
        self.lasting(seconds)
        self.timeline.after(seconds, restart)

    def elect_after(self, seconds):
        self.lasting(seconds + 2 * LEADER_SECONDS)
        self.timeline.after(seconds, self._elect, self.leader)

    def drain(self, name, draining):
        (self.draining.add if draining else self.draining.discard)(name)
        self.leader.handle(self.leader.drain, name, draining)

    def _elect(self, former):
        if self.leader is former:
            self.leader = self.daemon_class(self)
            self.tempt_fate()
            self.timeline.reach("takeover", self.leader)
            # It may be slow to learn that it has been replaced.
            former.later(2 * LEADER_SECONDS, former.die)

    # The storm

    def _storm(self):
        timeline, scenario, chance = self.timeline, self.scenario, self.timeline.random
        moments = [chance.uniform(0.2, scenario.storm_seconds) for _ in range(3)]

        def some_time():
            near = chance.choice(moments) + chance.expovariate(1.0)
            return (
                min(near, scenario.storm_seconds) if chance.random() < 0.7 else chance.uniform(0, moments[0])
            )

        for number in range(scenario.jobs):
            timeline.after(max(0.0, some_time() - 0.7), self._submit_any, f"job{number}")
        for _ in range(scenario.faults):
            timeline.after(some_time(), self._inject)
        timeline.run(scenario.storm_seconds)
        timeline.stormy = False

    def _inject(self):
        if self.timeline.stormy and self.broker.machines:
            fault = self.timeline.random.choice(self._faults)
            name = fault.__name__.replace("_", " ")
            self.timeline.reach(f"fault: {name}", "world")
            if details := fault(self):
                self.timeline.say("world", name, *details)

    def _submit_any(self, job_id):
        chance = self.timeline.random
        (end,) = chance.choices(list(_ENDS), list(_ENDS.values()))
        payload = {
            "mode": chance.choice(self.scenario.modes),
            "steps": chance.choice((0, 1, 3, 5, 9)),
            "pace": chance.choice((0.01, 0.2, 0.45)),
            "end": end,
        }
        if self.scenario.engines and payload["mode"] != "pinned" and chance.random() < 0.9:
            payload |= {"prompt": chance.choice((20, 900, 1100, 3000)), "streams": chance.random() < 0.5}
            payload["session"] = chance.randrange(6)
            payload["connected"] = chance.random() < self.scenario.connected
        if payload["mode"] == "portable" and chance.random() < self.scenario.commits:
            payload |= chance.choice(({"declines": True}, {"commits_at": chance.randrange(4)}))
        if chance.random() < self.scenario.bulk:
            payload["padding"] = "x" * chance.choice(_SIZES)
        if chance.random() < self.scenario.bulk:
            payload["result_bytes"] = chance.choice(_SIZES)
        if chance.random() < self.scenario.bulk:
            payload["piece_bytes"] = chance.choice(_SIZES[:2])
        deadline = chance.uniform(0.01, 8) if chance.random() < 0.1 else None
        user = chance.choice(USERS)
        if "session" in payload:  # a session is one user's
            user = USERS[payload["session"] % len(USERS)]
        self._submit(job_id, user, chance.choice(self.scenario.networks), payload, deadline)

    def _submit(self, job_id, user, network, payload, deadline=None):
        self.leader.handle(self.leader.submit, job_id, user, network, msgspec.json.encode(payload), deadline)

    # The calm

    def _calm(self):
        self._await(self._unfinished, "all finish")
        for machine in self.broker.machines:
            machine.deaf_until = 0.0
        self._await(self._leftovers, "all empty")
        probes = [f"probe-{network}" for network in self.scenario.networks]
        for job_id, network in zip(probes, self.scenario.networks, strict=True):
            self._submit(
                job_id, USERS[0], network, {"mode": "atomic", "steps": 1, "pace": 0, "end": "completed"}
            )
        self._await(self._unfinished, "all finish")
        if any(self.truth.outcomes.get(job_id) != "completed" for job_id in probes):
            raise Violation("all finish: a job that came after the faults didn't complete")
        self._await(self._leftovers, "all empty")
        self._check_quiet()
        for job_id in self.truth.acknowledged:
            if job_id not in self.truth.outcomes:
                raise Violation(f"never lost: {job_id} has no outcome")

    def _await(self, obstacle, promise):
        end = self.timeline.now + _PATIENCE
        while found := obstacle():
            if self.timeline.now > end:
                raise Violation(f"{promise}: {found}")
            self.timeline.run(SLOT)

    def _unfinished(self):
        if self.timeline.now <= max(self._calm_at, self.broker.settled_at) or len(self.broker.daemons) != 1:
            return "the faults go on"
        return not self.leader.idle and f"the daemon has {list(self.leader.core.state.entries)}"

    def _leftovers(self):
        state, machines = self.leader.core.state, self.broker.machines
        fleet = state.fleet
        live = {machine.id for machine in machines}
        enrolled = {enrolment.agent for enrolment in saved_state.read(self.store.metadata, SLOT).agents}
        leftovers = {
            "buffers": state.buffers.queues or state.buffers.unlisted or state.buffers.payload_bytes,
            "backlogs": state.buffers.backlog,
            "runs on engines": any(one.engine.runs or one.engine.prefilling for one in fleet.offers),
            "the ranking": state.ranking.entries or state.ranking.waiting,
            "deadlines": state.deadlines or state.held,
            "places": any(fleet.places.used) or fleet.pausing,
            "holds": any(agent.assignments or agent.orders for agent in fleet.agents.values()),
            "enrolments": self.leader.core._admission.enrolling,
            "unknown or dead offers": sorted(offer.name for offer in fleet.offers)
            != sorted(model.name for machine in machines for model in machine.models.values()),
            "withdrawn offers": any(len(one.state.offers) != len(one.models) for one in machines),
            "unusable agents": not all(offer.pooled and offer.limit == math.inf for offer in fleet.offers),
            "unknown or dead agents": live != fleet.agents.keys() or live != enrolled,
            "agents' jobs": any(machine.state.jobs or machine.executions for machine in machines),
            "channels": any(
                agent not in live or peer.starts or peer.channel.wake_at < math.inf
                for agent, peer in self.leader.driver.channels.peers.items()
            ),
            "running work": self.truth.at_work,
            "stored jobs": any(
                not (row.finished or row.id in self.truth.refused) for row in self.store.rows.values()
            ),
        }
        return ", ".join(name for name, present in leftovers.items() if present)

    def _check_quiet(self):
        before, heartbeat = self.broker.published, self.scenario.lease / 5
        self.timeline.run(
            1.2 * heartbeat
        )  # whose answer replaces any acknowledgement of offers that was lost
        self.broker.longest = 0
        self.timeline.run((_QUIET_HEARTBEATS - 1.2) * heartbeat)
        # A report and its answer; one more pair allows for a fast clock.
        heartbeats = 2 * (_QUIET_HEARTBEATS + 1) * len(self.broker.machines)
        if (count := self.broker.published - before) > heartbeats:
            raise Violation(f"quiet: {count} messages were sent, and heartbeats explain {heartbeats}")
        if self.broker.longest > _QUIET_BYTES:
            raise Violation(f"quiet: a heartbeat or its answer has {self.broker.longest} bytes")
