"""One agent process: the real `AgentState`, a backend that really works on jobs, and the guardian."""

import math

import msgspec
from msgspec.structs import replace

from dispatcher.agent.backend import Counts
from dispatcher.agent.instructions import Freeze, Pause, Renew, Start, Stop, Thaw
from dispatcher.agent.state import AgentState
from dispatcher.core.effects import AgentId
from dispatcher.protocol.messages import Command, EngineFacts, OfferReport, Question
from dispatcher.protocol.parts import is_frame, read_frame
from tests.faults.scenario import AGENT_DRIFT, KILL_TIME
from tests.faults.timeline import Process

_ENGINE_SIZES = (0, 1000, 4000), (0, 1500), (0, 1, 2), (False, True)  # context, memory, batch, slotted
_LOAD_SECONDS = 0.3
_encode = msgspec.json.encode
_messages = msgspec.json.Decoder(Command | Question)


class Model:
    """One offer of an agent, from when it is added until it is withdrawn."""

    def __init__(self, world, machine, number, served):
        self.number, self.served = number, served
        self.network, self.slots = served.network, served.slots
        self.name = f"{served.name}@{machine.name}" if served.name else machine.name
        # Whose slots it uses. An engine outlives its agent, and an offer that names none has its own.
        self.engine = served.machine or ((machine.name, served.engine) if served.engine else self)
        self.trouble = ""
        self.facts = None
        chance = world.timeline.random
        if world.scenario.engines and chance.random() < 0.9:
            context, *others = (chance.choice(sizes) for sizes in _ENGINE_SIZES)
            # It keeps its context, since an answer that has begun rightly waits for one that holds it.
            context = world.contexts.setdefault(self.name, context)
            self.facts = EngineFacts(served.network, context, *others, continues=True)
        for other in world.broker.machines:  # or a long job would rightly wait for the one that it replaces
            if other.name == machine.name and other.deaf_until == math.inf and served.name in other.models:
                self.facts = other.models[served.name].facts and replace(
                    other.models[served.name].facts, model=served.network
                )

    def change(self, **facts):
        self.facts = self.facts and replace(self.facts, **facts)


class Execution:
    """Work on one job. Each step adds a piece, which names this execution, to the log."""

    def __init__(self, machine, start, number):
        self.machine = machine
        self.model = machine.by_number[start.offer]
        self.number = number
        self.job, self.attempt, self.payload = start.job, start.attempt, start.payload
        self.log = list(start.output)
        self.checkpoint = math.inf  # once it has committed: the pieces from which another could go on
        self.cached = 0
        self.unlogged = 0  # steps of a generation that is answered whole
        self.stint = 0  # rises whenever it halts, which voids the step under way
        self.stopping = False
        self.ended = False
        self.outcome = None  # (state, result), and True if its prompt was too long

    def __str__(self):
        return f"{self.job} attempt {self.attempt} (execution {self.number}) on {self.machine}"


class Machine(Process):
    def __init__(self, world, name):
        timeline, chance = world.timeline, world.timeline.random
        boot = f"b{next(world.boots)}"
        rate = 1 + AGENT_DRIFT * chance.choice((-1, -1, 0, 1))
        super().__init__(timeline, f"{name}/{boot}", chance.uniform(0, 1000), rate)
        self.name = name
        self.state = AgentState(boot)
        self.id = AgentId(name, boot)
        self.will = b""
        self.poisoned = False  # a job has killed it
        self.sickness = None  # how it ends every job: "failed" or "lost"
        self.sick_until = 0.0
        self.ordered = {}  # by job: the command that last set it going
        self.models = {}  # by name, those that it offers
        self.by_number = []  # all that it ever has
        self.executions = {}  # until the agent has heard of their end
        self._world, self._broker, self._truth = world, world.broker, world.truth
        self._lease = world.scenario.lease
        self._timer_at = math.inf
        self._kill_at = -math.inf
        self._guarding = False
        for served in world.scenario.agents[name]:
            self.add(served)
        self._broker.machines.append(self)
        self._truth.attempts.machines[self.id] = self
        self.handle(self._broker.connect, self)

    # Models

    def add(self, served):
        if served.name not in self.models:
            model = self.models[served.name] = Model(self._world, self, len(self.by_number), served)
            self.by_number.append(model)
            self.describe()

    def withdraw(self, model, grace):
        if self.models.get(model.served.name) is model:
            del self.models[model.served.name]
            self.state.withdraw(model.number, self.clock(), grace)

    def describe(self):
        for model in self.models.values():
            name, network, _, engine, machine = model.served
            told = OfferReport(model.number, model.slots, name, network, engine=engine, machine=machine)
            self.state.offer(
                replace(told, facts=model.facts, trouble=model.trouble), lambda payload: payload["mode"]
            )

    def beside(self, model):
        return [other for other in self.by_number if other.engine == model.engine]

    # Faults

    def crash(self, poisoned=False):
        self.poisoned = poisoned
        self._broker.send_will(self, self._lease)
        self._exit()

    def leave(self, grace):
        self.state.leave(self.clock(), grace)

    def lose_engine(self, model, seconds, poisoned=False):
        for execution in list(self.executions.values()):
            if execution.model.engine == model.engine:
                if not poisoned:
                    self._truth.attempts.struck(execution.job)
                self._end(execution, self._stopped, "the engine went away")
        self.handle(self._set_trouble, model, "the engine is down")
        self.later(seconds, self._set_trouble, model, "")

    def jump_clock(self, seconds):
        super().jump_clock(seconds)
        self.handle(self._on_timer)

    def _set_trouble(self, model, trouble):
        for one in self.beside(model):
            one.trouble = trouble
        self.describe()

    def _exit(self):
        self.alive = self.connected = False
        self._broker.machines.remove(self)
        for execution in list(self.executions.values()):
            self.timeline.after(KILL_TIME * self._lease, self._end, execution, self._stopped, None)
        self._world.replace(self)

    # The broker

    def connecting(self):
        self.will = _encode(self.state.connecting())

    def on_connect(self):
        self.state.connected()

    def receive(self, name, payload):
        if name is None:
            self.state.hello()
            return
        if is_frame(payload) and not (payload := self.state.frame(*read_frame(payload), self.clock())):
            self._carry_out()
            return
        self._take(_messages.decode(payload))

    def _take(self, command):
        if command.boot == self.state.boot:
            self.timeline.say(self, "gets command", command.seq, "of epoch", command.epoch)
            if command.epoch < self.state.applied[0]:
                self.timeline.reach("command of a former leader", self)
        applied = self.state.applied
        self.state.command(command, self.clock())
        for order in command.orders:
            if order.action in ("start", "resume") and self.state.applied != applied:
                self.ordered[order.job] = self.state.applied
        self._carry_out()

    # The agent's loop

    def step(self):
        state = self.state
        report = state.report(self.clock())
        for message in state.outgoing(report and _encode(report), self.clock()):
            self._broker.report(self, message)
        self._carry_out()
        if state.left:
            self._exit()
        elif (wake_at := state.wake_at) < self._timer_at:
            self._timer_at = wake_at
            self.later(self.seconds_until(wake_at), self._on_timer, wake_at)

    def _on_timer(self, set_for=None):
        if set_for in (None, self._timer_at):
            self._timer_at = math.inf

    def _carry_out(self):
        for instruction in self.state.instructions():
            match instruction:
                case Renew(until, _):
                    self._kill_at = until + KILL_TIME * self._lease * self.clock_rate
                case Start(job):
                    assert job not in self.executions, f"{self} starts {job} twice"
                    self.executions[job] = execution = self._truth.begun(self, instruction)
                    self.state.estimated(job, 0.0, 0.0)  # to which the state adds the time of its parcel
                    self._work(execution, self._begin(execution, instruction.slot))
                case _ if instruction.job not in self.executions:
                    pass
                case Stop(job):
                    self._stop(self.executions[job])
                case Pause(job):
                    self.later(self._delay(), self._prepare_pause, self.executions[job])
                case Freeze(job):
                    self.timeline.after(self._delay(), self._freeze, self.executions[job])
                case Thaw(job):
                    self.timeline.reach("pinned job thawed", self, job)
                    self._work(self.executions[job])

    # The backend, which goes on while the agent is frozen

    def _delay(self):
        if self.timeline.mishap(self._world.scenario.slowness):
            return self._lease * self.timeline.random.random() ** 2
        return 0.002

    def _begin(self, execution, slot):
        """The seconds until its model is loaded. That pushes out its engine's idle models."""
        model = execution.model
        if model.facts is None or model.facts.loaded:
            return 0.0
        self.timeline.reach("model loaded", self, model.name)
        busy = {execution.model for execution in self.executions.values()}
        for other in self.beside(model):
            other.change(loaded=other is model or (other in busy and other.facts and other.facts.loaded))
        self.describe()
        return _LOAD_SECONDS

    def _prepare_pause(self, execution):
        """As in the real agent, the backend may decline even after it has been told to stop."""
        if self.executions.get(execution.job) is not execution or execution.ended:
            return
        if execution.payload.get("declines") and execution.log:
            self.timeline.reach("pause declined", self, execution.job)
            self._commit(execution)
        elif self.state.jobs[execution.job].may_decline:
            self._stop(execution)

    def _commit(self, execution):
        execution.checkpoint = min(execution.checkpoint, len(execution.log))
        self.handle(self.state.committed, execution.job, "it wouldn't go on alike")

    def _stop(self, execution):
        execution.stopping = True
        self.timeline.after(self._delay(), self._end, execution, self._stopped, None)

    def _work(self, execution, wait=0.0):
        if execution.ended:
            return
        self._truth.running(execution)
        self.timeline.after(wait + execution.payload["pace"], self._advance, execution, execution.stint)
        if not self._guarding:
            self._guard_later()

    def _advance(self, execution, stint):
        if stint != execution.stint:
            return
        payload, log = execution.payload, execution.log
        if self.sickness and self.timeline.now < self.sick_until:
            self._spoil(execution)
            return
        if (facts := execution.model.facts) and 0 < facts.context <= payload.get("prompt", 0):
            self.timeline.reach("prompt too long", self, execution.job)
            execution.outcome = "failed", _encode({"execution": execution.number, "log": log}), True
            self._end(execution, self._finished, execution.outcome)
            return
        if len(log) + execution.unlogged < payload["steps"]:
            self.handle(self.state.counted, execution.job, Counts(1, payload.get("prompt"), execution.cached))
            if payload["mode"] == "atomic" and not payload.get("streams", True):
                execution.unlogged += 1
            else:
                if len(log) == payload.get("commits_at"):  # as at a tool call
                    self._commit(execution)
                log.append([execution.number, len(log), "x" * payload.get("piece_bytes", 0)])
                self.handle(self.state.emitted, execution.job, _encode(log[-1]))
        if len(log) + execution.unlogged < payload["steps"]:
            self.timeline.after(payload["pace"], self._advance, execution, stint)
        elif payload["end"] == "kills its agent":
            if self.alive:
                self.timeline.reach("poison killed its agent", self, execution.job)
                self.crash(poisoned=True)
        elif payload["end"] == "kills its engine":
            self.lose_engine(execution.model, 0.3, poisoned=True)
        elif not execution.ended:
            result = {
                "execution": execution.number,
                "log": log,
                "padding": "x" * payload.get("result_bytes", 0),
            }
            execution.outcome = payload["end"], _encode(result)
            self._end(execution, self._finished, execution.outcome)

    def _spoil(self, execution):
        self._truth.attempts.spoilt(self._world.leader, execution)
        if self.sickness == "lost":
            self._end(execution, self._stopped, "the GPU has gone")
        else:
            execution.outcome = "failed", _encode({"execution": execution.number})
            self._end(execution, self._finished, execution.outcome)

    def _freeze(self, execution):
        if not execution.ended:
            self._halt(execution)
            self.handle(self._frozen, execution)

    def _halt(self, execution):
        execution.stint += 1
        self._truth.halted(execution)

    def _end(self, execution, tell, how):
        if not execution.ended:
            execution.ended = True
            self._halt(execution)
            self.handle(tell, execution.job, how)

    def _frozen(self, execution):
        if self.executions.get(execution.job) is execution:
            self.state.frozen(execution.job, self.clock())

    def _stopped(self, job, error):
        del self.executions[job]
        self.state.stopped(job, self.clock(), error)

    def _finished(self, job, outcome):
        del self.executions[job]
        if outcome[0] == "completed":
            self.state.completed(job, outcome[1], self.clock())
        else:
            self.state.failed(job, "the job failed", outcome[1], self.clock(), *outcome[2:])

    # The guardian

    def _guard_later(self):
        self._guarding = True
        self.timeline.after(self.seconds_until(self._kill_at), self._guard)

    def _guard(self):
        self._guarding = False
        if self.clock() < self._kill_at:
            if self.executions:
                self._guard_later()
            return
        for execution in list(self.executions.values()):
            # An agent that is awake must end its work by itself.
            if execution.payload["mode"] == "pinned" and not execution.stopping:
                if self.frozen or self.state.jobs[execution.job].freezing:
                    self.timeline.reach("guardian froze work", self, execution.job)
                    self._halt(execution)
            elif not execution.ended and (self.frozen or execution.stopping):
                self.timeline.reach("guardian ended work", self, execution.job)
                self._end(execution, self._stopped, "the guardian killed it")
