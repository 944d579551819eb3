"""What really happened, and the promises that it must keep. Kept apart from what the core believes.

A failure begins with one of these names, or with `crash` for an exception or a broken invariant of the core.

- `capacity`: running work never exceeds an engine's, a network's or the server's capacity. A lowered one
  binds from the next placement, once no earlier daemon's agent is unheard.
- `one place`: a job never runs in two places at once.
- `lease`: a daemon that may still give orders never gives up on an agent whose work runs.
- `enrolment`: the store knows of every offer that runs a job.
- `never lost`: each new daemon knows every acknowledged open job, and each gets an outcome.
- `one outcome`: an outcome is shown only once stored, and a stored one never changes.
- `connected`: a request that lives with its connection is stored without its text, with the outcome that its
  client got, and no later daemon runs it. If its daemon went before storing that, it is cancelled.
- `real outcome`: a result comes from a finished execution of that job; a cancellation was asked for; a
  deadline did pass.
- `superseded`: the result comes from the job's last execution, at its current attempt.
- `attempts`, `progress`: attempts never fall. Within one, each execution carries on from the last. Only
  portable jobs inherit progress, and only up to their last checkpoint.
- `age`: a job keeps its arrival time, and each slot's weighted age follows from those times.
- `log`: a log only grows, was written by a real chain of executions, and equals the result. Only a job that
  can't move may start over.
- `buffers`: admission never overfills a buffer.
- `timeline`: a job's starts and stops alternate.
- `all finish`: after the faults every job finishes, and a new one in each network completes.
- `all empty`: then the daemon and the agents hold nothing, and the store has no dead agent or accepted open
  job.
- `healthy job`: a job that harms no machine runs out of attempts only through as many accidents of its own.
  A neighbour's poison, the daemon's loss of the broker, and a sick machine that loses it again while a
  healthy one remains are none.
- `sick agent`: beside a healthy agent, a sick one draws at most 8 jobs in 2 s.
- `kept work`: frozen work or a result is dropped only if the job has ended or been given to another.
- `size`, `link`: no message passes 256 KiB, or queues on a link for 0.4 of the lease.
- `quiet`: then only heartbeats and their answers are sent, and none repeats an offer.
"""

import math
from collections import Counter

import msgspec

from tests.faults.attempts import Attempts
from tests.faults.machine import Execution
from tests.faults.scenario import SLOT
from tests.faults.timeline import Violation

_decode = msgspec.json.decode


class Leadership:
    """What one daemon has told its users."""

    def __init__(self, recovered):
        self.open = {job.id: job for job in recovered}  # in the order of arrival
        self.recovered = set(self.open)
        self.logs = {}  # by job: the list that a client follows, and what it has read
        self.running = set()
        self.competing = set()
        self.lenient = False  # more than `parallel` jobs of a user may compete


class Truth:
    def __init__(self, timeline):
        self.acknowledged = {}
        self.cancelled = set()
        self.refused = set()
        self.orphaned = set()  # connected requests that a later daemon found in the store
        self.outcomes = {}
        self.executions = []
        self.at_work = {}  # by job: its execution, and the command that set it going
        self.attempts = Attempts(timeline)
        self._timeline = timeline
        self._submissions = {}  # by job: time and payload
        self._latest = {}  # by job: its last execution
        self._capacities = {}  # by command: the server's (None) and the networks', as its daemon had them
        self._highest = Counter()  # each capacity's, so far
        self._placed_under = {}  # by daemon and job: those when it was last given a place
        self._terms = {}
        self._most_slots = Counter()  # by engine
        self._answered = {}  # by connected request: the outcome that its client got
        self._enrolled = set()

    # Work

    def commanded(self, daemon, send):
        self.attempts.commanded(daemon, send)
        for order in send.command.orders:
            if order.action == "start" and order.job in self._terms[daemon].recovered & self.orphaned:
                raise Violation(f"connected: {daemon} starts {order.job}, whose client has gone")
            if order.action in ("start", "resume"):
                command = daemon.epoch, send.command.seq
                self._capacities[command] = (
                    self._placed_under[daemon, order.job]
                    | self._capacities_of(daemon)
                    | self._capacities.get(command, Counter())
                )
            elif order.action == "rewind":
                self._timeline.reach("log asked for again", daemon, order.job)
            elif order.action == "drop" and (job := daemon.core.views.job(order.job)):
                self._check_kept(daemon, send.agent, order, daemon.core.state.entries[job.id])
                assignment = daemon.core.state.entries[job.id].assignment
                if assignment and assignment.state == "restarting":
                    self._timeline.reach("job restarted for another", daemon, job.id)

    def _capacities_of(self, daemon):
        spec = daemon.core.views.plan.system.spec
        capacities = Counter(
            {None: spec.capacity} | {name: one.capacity for name, one in spec.networks.items()}
        )
        self._highest |= capacities
        # A daemon can't know that a silent agent runs more than a capacity that has been lowered.
        in_doubt = any(agent.ghost for agent in daemon.core.state.fleet.agents.values())
        return self._highest.copy() if in_doubt else capacities

    def _check_kept(self, daemon, agent, order, entry):
        """Frozen or finished work is thrown away only if the job has ended, or has been given to another."""
        last = self._latest.get(order.job)
        if not last or (last.machine.id, last.attempt) != (agent, order.attempt) or not last.machine.alive:
            return
        held = last.machine.state.jobs.get(order.job)
        kept = (
            held
            and not held.fate
            and (held.state == "completed" or (held.mode, held.state) == ("pinned", "paused"))
        )
        is_current = daemon.epoch >= last.machine.state.applied[0] and entry.job.attempt == last.attempt
        if kept and is_current and not (entry.outcome or entry.assignment or held.mode == "portable"):
            raise Violation(f"kept work: {daemon} drops {last}, and nobody else has been given the job")

    def begun(self, machine, start):
        execution = Execution(machine, start, len(self.executions))
        self.executions.append(execution)
        # Within an attempt each execution carries on from the last, so that any two logs agree.
        last = self._latest.get(start.job)
        if last and (
            last.attempt > start.attempt or (last.attempt == start.attempt and last.log != start.output)
        ):
            raise Violation(f"attempts: {execution} doesn't follow from {last}")
        self._latest[start.job] = execution
        if start.payload["mode"] != "portable" and (start.output or start.processed):
            raise Violation(f"progress: {execution} can't resume, but was given earlier progress")
        if start.output:
            self._check_log(start.job, start.output)
            if len(start.output) > self.executions[start.output[-1][0]].checkpoint:
                raise Violation(f"progress: {execution} goes on from a piece that is no checkpoint")
            if self.executions[start.output[-1][0]].machine is not machine:
                self._timeline.reach("job moved with its log", machine, start.job)
        return execution

    def resized(self, engine, slots):
        self._most_slots[engine] = max(self._most_slots[engine], slots)

    def running(self, execution):
        machine, model = execution.machine, execution.model
        self._timeline.say(machine, "runs", execution)
        if other := self.at_work.get(execution.job):
            raise Violation(f"one place: {execution} runs beside {other[0]}")
        self.at_work[execution.job] = execution, machine.ordered[execution.job]
        self._check_enrolled(execution)
        everywhere = list(self.at_work.values())
        in_network = [pair for pair in everywhere if pair[0].model.network == model.network]
        beside = [one for one, _ in everywhere if one.model.engine == model.engine]
        # An engine's slots may have been lowered since another agent of it was given a job.
        self.resized(model.engine, model.slots)
        if (
            sum(one.machine is machine for one in beside) > model.slots
            or len(beside) > self._most_slots[model.engine]
        ):
            raise Violation(f"capacity: the engine of {model.name} runs {len(beside)} jobs")
        if len(in_network) > self._system_of(in_network)[model.network]:
            raise Violation(f"capacity: network {model.network} runs {len(in_network)} jobs")
        if len(everywhere) > self._system_of(everywhere)[None]:
            raise Violation(f"capacity: the server runs {len(everywhere)} jobs")

    def _system_of(self, work):
        """A capacity that was lowered binds from the next order on."""
        return self._capacities[max(command for _, command in work)]

    def halted(self, execution):
        if self.at_work.get(execution.job, (None,))[0] is execution:
            self._timeline.say(execution.machine, "halts", execution)
            del self.at_work[execution.job]

    def dismissed(self, daemon, agent):
        self.attempts.dismissed(daemon, agent)
        for execution, _ in self.at_work.values():
            if execution.machine.id == agent and self._timeline.now < daemon.leads_until:
                raise Violation(f"lease: {daemon} gives away the place of {execution}, which still runs")

    def enrolments_changed(self, enrolments):
        self._enrolled = {(one.agent, offer.id) for one in enrolments for offer in one.offers}
        for execution, _ in self.at_work.values():
            self._check_enrolled(execution)

    def _check_enrolled(self, execution):
        if (execution.machine.id, execution.model.number) not in self._enrolled:
            raise Violation(f"enrolment: a later daemon wouldn't know to wait for {execution}")

    # Buffers and ages

    def took_over(self, daemon):
        jobs = [entry.job for entry in daemon.core.state.entries.values()]
        self._terms[daemon] = Leadership(jobs)
        for job_id in self.acknowledged:
            if job_id not in self.outcomes and daemon.core.views.job(job_id) is None:
                raise Violation(f"never lost: {daemon} doesn't know {job_id}")
        for job in jobs:
            if job.lifetime == "connected":
                self.orphaned.add(job.id)
            if job.id in self.refused:
                self._timeline.reach("refused job recovered", daemon, job.id)

    def admitted(self, daemon, job):
        self._submissions[job.id] = job.submitted_at, job.payload
        self._terms[daemon].open[job.id] = job
        count = sum(
            (other.network, other.user) == (job.network, job.user) for other in self._buffered(daemon)
        )
        network = daemon.core.views.plan.system.spec.networks[job.network]
        if count > network.parallel + network.backlog:
            raise Violation(f"buffers: {job.user} has {count} open jobs in {job.network}")
        if count > 1:
            path = "job in a backlog" if count > network.parallel else "jobs side by side"
            self._timeline.reach(path, daemon, job.id)

    def replanned(self, daemon):
        self._terms[daemon].lenient = True

    def withdrawn(self, daemon, job_id):
        self.refused.add(job_id)
        del self._terms[daemon].open[job_id]

    def aged(self, daemon, now, weighted_age):
        entries, plan, ahead = daemon.core.state.entries, daemon.core.views.plan, Counter()
        competing = self._terms[daemon].competing
        self._terms[daemon].lenient |= plan.guards.max_wait is not None
        least = most = 0.0
        for job in self._buffered(daemon):
            job_id, key = job.id, (job.network, job.user)
            ahead[key] += 1
            # One that `max_wait` let out of the backlog, or an earlier plan let in, stays in.
            if ahead[key] <= plan.system.spec.networks[job.network].parallel or (
                entries[job_id].row >= 0 and self._terms[daemon].lenient
            ):
                competing.add(job_id)
            if job_id not in competing:
                continue
            slots = max(0.0, now - self._submissions[job_id][0]) / SLOT
            weight = entries[job_id].profile.weight
            least += weight * math.floor(slots)
            most += weight * math.floor(slots + 0.001)
        if not least <= weighted_age <= most:
            raise Violation(f"age: {daemon} counts {weighted_age}, and it should be {least}")

    def _buffered(self, daemon):
        entries = daemon.core.state.entries
        return [
            job
            for job in self._terms[daemon].open.values()
            if job.id in entries and not entries[job.id].outcome
        ]

    # What clients see

    def moved(self, daemon, job, started):
        running = self._terms[daemon].running
        if started == (job.id in running):
            raise Violation(f"timeline: {job.id} {'starts' if started else 'stops'} twice in a row")
        if started:
            self._placed_under[daemon, job.id] = self._capacities_of(daemon)
        (running.add if started else running.remove)(job.id)

    def streamed(self, daemon, job):
        logs = self._terms[daemon].logs
        followed, read = logs.get(job.id, (job.output, []))
        if followed is not job.output:
            has_committed = any(one.job == job.id and one.checkpoint < math.inf for one in self.executions)
            if _decode(job.payload)["mode"] == "portable" and not has_committed:
                raise Violation(f"log: that of {job.id} was thrown away, though it can be resumed")
            if job.history[-1][1] == "preempted":
                raise Violation(f"restart: {job.id} was made to begin again after its client had read some")
            self._timeline.reach("job started over", daemon, job.id)
        elif job.output[: len(read)] != read:
            raise Violation(f"log: that of {job.id} changed after it was read")
        logs[job.id] = job.output, job.output.copy()
        self._check_log(job.id, [_decode(piece) for piece in job.output])

    def _check_log(self, job_id, log):
        if log and self.executions[log[-1][0]].log[: len(log)] != log:
            raise Violation(f"log: no execution of {job_id} wrote {log}")

    def shown(self, daemon, job, row):
        term = self._terms[daemon]
        del term.open[job.id]
        if job.id in term.running:
            raise Violation(f"timeline: {job.id} finished and never stopped")
        if job.lifetime == "connected":
            if job.id not in term.recovered:
                self._timeline.reach(f"answer: {self._explain(job)}", daemon, job.id)
                self._answered[job.id] = job.state
        elif row is None or (row.state, row.result, row.error) != (job.state, job.result, job.error):
            raise Violation(f"one outcome: {daemon} shows one for {job.id} that isn't stored")
        if job.state == "completed":
            log = term.logs.get(job.id, (None, []))[1] or job.output
            if [_decode(piece) for piece in log] != _decode(job.result)["log"]:
                raise Violation(f"log: that of {job.id} is {log}, and its result {job.result}")
        for _, event, _ in job.history:
            self._timeline.reached[f"history: {event}"] += 1

    # What is stored

    def committed(self, row, earlier):
        if row.lifetime == "connected":
            self._check_connected(row)
        elif (row.submitted_at, row.payload) != self._submissions[row.id]:
            raise Violation(f"age: {row.id} was stored with another arrival time or payload")
        if earlier and earlier.finished:
            if (earlier.state, earlier.result, earlier.error) != (row.state, row.result, row.error):
                raise Violation(f"one outcome: {row.id} was {earlier.state}, and is now {row.state}")
        elif row.finished and row.lifetime == "durable":
            self._timeline.reach(f"outcome: {self._explain(row)}", "store", row.id)
            self.outcomes[row.id] = row.state

    def _check_connected(self, row):
        if row.payload != b"null" or row.output or row.result:
            raise Violation(f"connected: the text of {row.id} is stored")
        if row.finished and row.state != (
            "cancelled" if row.id in self.orphaned else self._answered.get(row.id)
        ):
            raise Violation(f"connected: {row.id} is stored as {row.state}, which its client never saw")

    def _explain(self, row):
        """Why the job may have this outcome."""
        if row.state == "cancelled" and row.id in self.cancelled:
            return "cancelled"
        if row.error == "the deadline passed" and row.deadline <= row.finished_at:
            return "deadline"
        if row.state == "failed" and row.error.startswith("gave up"):
            # A connected request's outcome is shown before we hear that its agent has gone.
            self._timeline.after(0, self.attempts.gave_up, row, self._submissions[row.id][1])
            return "gave up"
        result = _decode(row.result or b"null")
        execution = result and self.executions[result["execution"]]
        if not execution or (execution.job, (execution.outcome or ())[:2]) != (
            row.id,
            (row.state, row.result),
        ):
            raise Violation(f"real outcome: nothing made {row.id} {row.state} with {row.result}")
        if execution.attempt != row.attempt or execution is not self._latest[row.id]:
            raise Violation(f"superseded: the result of {execution} was accepted")
        return row.state
