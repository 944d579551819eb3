"""The same storm, on two llama.cpp engines that save sessions. They may share a folder.

An engine and its folder outlive any agent. Beside the usual faults, an engine is restarted, perhaps with
other weights and perhaps in the middle of a save; a disk fills up; and somebody deletes a file. The promises
are these:

- restore: no file is restored that was cut off, or that other weights wrote.
- forgetting: in the end every file has expired and is empty, and the store has no record of any.
"""

import itertools
from dataclasses import replace
from functools import partial

import msgspec

from dispatcher.agent.backend import Counts
from dispatcher.beliefs.files import Terms
from dispatcher.config.network import SimulatedDisk
from dispatcher.daemon import saved_state
from dispatcher.protocol.disk import DiskFacts, Outcome, Transfer
from dispatcher.protocol.messages import EngineFacts, Question, Reply
from dispatcher.simulation.disk import Disk
from dispatcher.simulation.generation import Generation
from dispatcher.simulation.slot_cache import LlamaCache
from tests.faults import faults
from tests.faults.daemon import Daemon, prompt_of
from tests.faults.machine import Machine
from tests.faults.scenario import USERS, Served, draw_plan, draw_scenario
from tests.faults.timeline import Violation
from tests.faults.world import World

_PREFILL = 4e-4  # seconds for a token
_DISK = SimulatedDisk(token_bytes=1000)
_CUT_OFF = "cut off"


class Llama:
    def __init__(self, world, slots, folder):
        self.slots, self.weights, self.boot = slots, "first", 0
        self.cache = LlamaCache(slots, 0, shared_context=False)
        self.full_until = 0.0
        self.folder, self.written_by = folder
        self._timeline = world.timeline
        self._busy_until = 0.0

    @property
    def facts(self):
        disk = DiskFacts(signature=self.weights)
        return EngineFacts(
            "chat", batch=self.slots, slotted=True, continues=True, boot=str(self.boot), disk=disk
        )

    def restart(self, weights):
        self.weights, self.boot = weights, self.boot + 1
        self.cache = LlamaCache(self.slots, 0, shared_context=False)

    def transfer(self, transfer, seconds, then):
        """It takes its transfers in order. `then` gets None if it is restarted meanwhile."""
        timeline = self._timeline
        wait = max(0.0, self._busy_until - timeline.now)
        self._busy_until = max(self._busy_until, timeline.now) + seconds
        timeline.after(wait, self._begin, transfer, seconds, then)

    def _begin(self, transfer, seconds, then):
        if transfer.signature != self.weights:  # its agent has seen to that
            then([Outcome("skipped")] * len(transfer.steps))
            return
        for step in transfer.steps:
            if (
                step.action == "restore"
                and step.file in self.folder
                and self.written_by[step.file] != self.weights
            ):
                raise Violation(
                    f"restore: {step.file} is of {self.written_by[step.file]!r}, not {self.weights!r}"
                )
        size = 1 if self._timeline.now < self.full_until else _DISK.size
        disk = Disk(_DISK.model_copy(update={"size": size}), self.folder)
        pairs = [(step, disk.take(step, self.cache)) for step in transfer.steps]
        saved = [step.file for step, outcome in pairs if (step.action, outcome.state) == ("save", "done")]
        self.written_by |= dict.fromkeys(saved, _CUT_OFF)
        self._timeline.after(seconds, self._end, self.boot, pairs, saved, then)

    def _end(self, boot, pairs, saved, then):
        if boot != self.boot:
            self._timeline.reach("save cut off" if saved else "restore or emptying cut off")
            then(None)
            return
        self.written_by |= dict.fromkeys(saved, self.weights)
        for step, outcome in pairs:
            self._timeline.reach(f"{step.action} {outcome.state}", "engine", step.file)
        then([outcome for _, outcome in pairs])


class SavingMachine(Machine):
    def __init__(self, world, name):
        self.llama, self._generations = world.llamas[name], {}
        super().__init__(world, name)

    def describe(self):
        for model in self.models.values():
            model.facts = self.llama.facts
        super().describe()

    def _take(self, message):
        if not isinstance(message, Question):
            super()._take(message)
        elif self.state.takes(message):
            transfer = msgspec.json.decode(message.payload, type=Transfer)
            seconds = 0.02 + 0.3 * self.timeline.random.random() + self._delay()
            self.llama.transfer(transfer, seconds, partial(self.handle, self._reply, message))
            self._world.tempt_fate()
        else:
            self.timeline.reach("transfer fenced", self)

    def _reply(self, question, outcomes):
        reply = Reply(question.boot, question.number, result=msgspec.Raw(msgspec.json.encode(outcomes)))
        self.state.reply(msgspec.json.encode(reply), self.clock())

    def _begin(self, execution, slot):
        payload, cache = execution.payload, self.llama.cache
        if "prompt" not in payload:
            return 0.0
        blocks = prompt_of(payload).blocks
        generation = Generation(payload["prompt"], 1, blocks, 171, len(execution.log), slot, execution.job)
        if cache.can_begin(generation):  # a twin of this agent may have filled it
            execution.cached = cache.begin(generation)
            self._generations[execution] = cache, generation
            counts = Counts(0, payload["prompt"], execution.cached, generation.taken_slot)
            self.state.counted(execution.job, counts)
        return (generation.context - execution.cached) * _PREFILL

    def _halt(self, execution):
        super()._halt(execution)
        if execution in self._generations:
            cache, generation = self._generations.pop(execution)
            cache.end(generation, len(execution.log) - generation.carried)


class Asker:
    """Stands in for the daemon's `Questions`, which needs an event loop. The core has its own deadlines."""

    def __init__(self, daemon):
        self._daemon, self._numbers, self._waiting = daemon, itertools.count(1), {}

    def transfer(self, offer, transfer, then):
        payload, number = msgspec.Raw(msgspec.json.encode(transfer)), next(self._numbers)
        question = Question(
            offer.agent.boot, 10**6 * self._daemon.epoch + number, offer.id, "transfer", "", payload
        )
        question.epoch, self._waiting[question.number] = self._daemon.epoch, then
        self._daemon.driver.channels.ask(offer.agent, question, self._daemon.clock())

    def receive(self, name, reply):
        if then := self._waiting.pop(reply.number, None):
            then(msgspec.json.decode(reply.result, type=list[Outcome] | None))


class SavingDaemon(Daemon):
    def __init__(self, world):
        super().__init__(world)
        self.driver.questions = Asker(self)


def _restart(world, weights):
    machine = world.timeline.random.choice(world.broker.machines)
    machine.llama.restart(weights or machine.llama.weights)
    for one in world.broker.machines:
        if one.llama is machine.llama:
            one.lose_engine(one.by_number[0], 0.3)
    world.lasting(0.3)
    return (machine,)


def engine_restarts(world):
    return _restart(world, None)


def engine_restarts_with_other_weights(world):
    return _restart(world, world.timeline.random.choice(("first", "second")))


def folder_fills_up(world):
    llama = world.timeline.random.choice(list(world.llamas.values()))
    llama.full_until = world.lasting(world.timeline.random.uniform(0, 8))
    return (llama.full_until,)


def file_is_deleted(world):
    folder = world.timeline.random.choice(list(world.llamas.values())).folder
    return folder and [folder.pop(world.timeline.random.choice(sorted(folder)))]


class SavingWorld(World):
    machine_class, daemon_class = SavingMachine, SavingDaemon
    faults = (
        engine_restarts,
        engine_restarts_with_other_weights,
        folder_fills_up,
        file_is_deleted,
        faults.partition,
        faults.connection_drops,
        faults.daemon_crashes,
        faults.daemon_restarts_at_once,
        faults.leader_freezes,
        faults.leader_loses_its_lock,
        faults.disk_stalls,
        faults.disk_fails,
        faults.agent_crashes,
        faults.agent_freezes,
        faults.agent_starts_twice,
        faults.user_cancels,
    )

    def __init__(self, seed, narrate=None):
        super().__init__(seed, narrate)
        chance, shared = self.timeline.random, ({}, {})
        is_shared = chance.random() < 0.5
        self.llamas = {
            name: Llama(self, served.slots, shared if is_shared else ({}, {}))
            for name, (served,) in self.scenario.agents.items()
        }
        self.saving = Terms(budget=chance.choice((7, 100)) * 10**6, expiry=chance.choice((5, 20)))
        self.plan, self._calls = draw_plan(chance, self.scenario, priced=1), [0] * 6

    def draw_scenario(self, chance):
        agents = {name: (Served("", "chat", chance.choice((1, 1, 2)), "e0"),) for name in ("m0", "m1")}
        usual = draw_scenario(chance)
        return replace(
            usual, networks=("chat",), agents=agents, engines=True, jobs=30, storm_seconds=25, bulk=0
        )

    def _storm(self):
        """Calls come all through it, so that sessions return."""
        for number in range(self.scenario.jobs):
            self.timeline.after(number * 0.8, self._call, f"job{number}")
        for _ in range(self.scenario.faults):
            self.timeline.after(self.timeline.random.uniform(2, self.scenario.storm_seconds), self._inject)
        self.timeline.run(self.scenario.storm_seconds)
        self.timeline.stormy = False

    def _call(self, job_id):
        chance = self.timeline.random
        session = chance.randrange(len(self._calls))
        self._calls[session] += 1
        payload = {"mode": "portable", "steps": chance.choice((1, 3, 9)), "pace": 0.05, "end": "completed"}
        payload |= {"prompt": 1500 + 7 * session + 400 * self._calls[session], "session": session}
        payload["connected"] = chance.random() < self.scenario.connected
        self._submit(job_id, USERS[session % 2], "chat", payload)

    def _leftovers(self):
        if (
            any(key.startswith(saved_state.FILE) for key in self.store.metadata)
            or self.leader.core.state.files.by_name
        ):
            return "files"
        if left := [name for llama in self.llamas.values() for name in llama.folder]:
            raise Violation(f"forgetting: the daemon knows nothing of {left}")
        return super()._leftovers()

    def _check_quiet(self):
        """An engine whose disk was full may yet save what it holds."""
