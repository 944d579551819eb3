"""One daemon: the real `Driver` and all below it, with the virtual clock, broker and store around them."""

from functools import cache, partial
from types import SimpleNamespace

import msgspec

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core import effects, invariants
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.scheduler import Scheduler
from dispatcher.core.settings import Settings
from dispatcher.daemon import saved_state
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.loop.journal import RETRY_SECONDS
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.protocol.messages import Hello, Report
from dispatcher.store.base import LEADER_SECONDS
from tests.faults.scenario import DAEMON_DRIFT, SLOT
from tests.faults.timeline import Process

OUTPUT_LIMIT = 2**20
_UNIX_TIME = 1.8e9
_metrics = cache(Metrics)


class WatchedCore(Scheduler):
    """Shows the daemon's watcher what goes in and comes out."""

    def __init__(self, settings, plan, watcher):
        super().__init__(settings, plan)
        self._watcher = watcher

    def effects(self, now):
        told = super().effects(now)
        for effect in told:
            self._watcher.see(effect)
        return told

    def tick(self, now, slots=1):
        weighted_age = super().tick(now, slots)
        self._watcher.truth.aged(self._watcher, now, weighted_age)
        return weighted_age

    def receive(self, name, message, now):
        self._watcher.hear(name, message)
        super().receive(name, message, now)

    def withdraw(self, job_id, now):
        self._watcher.timeline.reach("submission withdrawn", self._watcher, job_id)
        self._watcher.truth.withdrawn(self._watcher, job_id)
        super().withdraw(job_id, now)


class Loop:
    """What the driver needs of an event loop. A crash is raised on the spot."""

    def __init__(self):
        self.ready = []

    def call_soon(self, *call):
        self.ready.append(partial(*call))

    def create_future(self):
        return self

    def done(self):
        return False

    def set_exception(self, error):
        raise error


def prompt_of(payload):
    """Only some of the prompt's tokens show in its size, so that it may be sent where it doesn't fit."""
    first, tokens = 1000 * payload["session"], payload["prompt"]
    return Prompt(3 * tokens, range(first, first + 3 * tokens // 512))


def _with_prompt(job):
    if (payload := msgspec.json.decode(job.payload)) and payload.get("prompt"):
        job.prompt = prompt_of(payload)
    return job


class Daemon(Process):
    def __init__(self, world):
        timeline, scenario, chance = world.timeline, world.scenario, world.timeline.random
        self.epoch = world.store.lead()
        # The wall clock, from which a term takes its time, may have stepped either way.
        start = _UNIX_TIME + timeline.now + chance.choice((0, 0, 0, -20, 20))
        super().__init__(timeline, f"daemon{self.epoch}", start, 1 + DAEMON_DRIFT * chance.uniform(-1, 1))
        self.leads_until = timeline.now + LEADER_SECONDS
        self.offline_at = -1.0
        self.jumped_at = -scenario.lease
        self._broker, self._store, self.truth = world.broker, world.store, world.truth
        self._tempt_fate = world.tempt_fate
        self._loop = Loop()
        self._writing = False

        settings = Settings(
            SLOT,
            scenario.lease,
            self.epoch,
            scenario.max_attempts,
            max_output_bytes=OUTPUT_LIMIT,
            saving=world.saving,
        )
        self.core = WatchedCore(settings, world.plan, self)
        clock = SimpleNamespace(now=self.clock, reading=lambda: (self.clock(), self.clock()))
        self.driver = Driver(self.core, clock, None, _metrics(), self._publish, lambda *_: False, self._loop)
        self.driver.acceptances.wake = self.truth.acknowledged.setdefault
        self.driver.led_at = self.clock()
        saved = saved_state.read(self._store.metadata, SLOT)
        jobs = list(map(_with_prompt, self._store.open_jobs()))
        self.core.recover(jobs, saved.agents, self.clock(), grace=LEADER_SECONDS)
        self.core.keep_files(saved.files, saved.written, self.clock())
        self.core.keep_models(saved.models, self.clock() + scenario.lease + LEADER_SECONDS)
        for name in world.draining:
            self.drain(name, True)
        self.truth.took_over(self)
        self.cancel_orphans(jobs)
        self._broker.daemons.append(self)
        self.handle(self._broker.connect, self)
        self.later(SLOT, self._tick)

    @property
    def idle(self):
        unwritten = self._writing or self.driver.unacknowledged or self.driver.journal.unwritten_outcomes()
        return not (unwritten or self.core.state.entries)

    def die(self):
        if self.alive:
            self.alive = False
            self._broker.daemons.remove(self)

    # Users

    def submit(self, job_id, user, network, payload, deadline):
        now = self.clock()
        job = _with_prompt(Job(job_id, user, network, payload, now, deadline=deadline and now + deadline))
        if msgspec.json.decode(payload).get("connected"):
            job.source = "openai"
        try:
            self.core.submit(job, now)
        except Refused as refusal:
            self.timeline.reach(f"refused: {refusal.code}", self, job_id)
            return
        self.timeline.say(self, "admits", job_id, user, network, payload)
        if job.lifetime == "durable":
            self.driver.unacknowledged.add(job_id)
        self.truth.admitted(self, job)
        self.driver.wake()

    def replan(self, plan):
        self.core.replan(plan, self.clock())
        self.truth.replanned(self)
        self.driver.wake()

    def cancel(self, job_id):
        self.timeline.say(self, "cancels", job_id)
        self.truth.cancelled.add(job_id)
        self.core.cancel(job_id, self.clock())
        self.driver.wake()

    def cancel_orphans(self, jobs):
        for job in jobs:
            if job.lifetime == "connected":
                self.timeline.reach("connection ended with its daemon", self, job.id)
                self.core.cancel(job.id, self.clock())
        self.driver.wake()

    def drain(self, name, draining):
        self.core.drain(name, draining)
        self.driver.wake()

    # The broker

    def connecting(self):
        pass

    def on_connect(self):
        self._broker.hello(self, msgspec.json.encode(Hello(self.epoch)))

    def receive(self, name, payload):
        self.driver.receive(name, payload)

    def _publish(self, name, payload):
        if self.timeline.now < self.leads_until:
            self._broker.command(self, name, payload)
        else:
            self.timeline.reach("command withheld", self)

    # Time

    def _tick(self):
        self._expire()
        self.driver.tick(1)
        self.later(SLOT, self._tick)
        # The worst case for safety is a lease that is given away the moment it ends.
        for agent in self.core.state.fleet.agents.values():
            if agent.expires_at < self.clock() + SLOT:
                self.later(self.seconds_until(agent.expires_at), self._expire)

    def _expire(self):
        if self._store.epoch == self.epoch:
            self.leads_until, self.driver.led_at = self.timeline.now + LEADER_SECONDS, self.clock()
        if not self.connected:
            self.offline_at = self.timeline.now
        self.driver.expire(self.connected)

    def step(self):
        while self._loop.ready:
            self._loop.ready.pop(0)()
        invariants.check(self.core)
        if self.core.state.ranking.suspects:
            self.timeline.reached["suspect run apart"] += 1
        if any(entry.generation.hold for entry in self.core.state.ranking.generations):
            self.timeline.reached["job held for room"] += 1
        if not self._writing:
            self._write()

    # The store

    def _write(self):
        batch = self.driver.journal.take()
        self._writing = batch is not None
        if batch:
            self._store.write(self, batch.jobs.values(), batch.metadata, partial(self._written, batch))

    def _written(self, batch, succeeded):
        if succeeded:
            self._writing = False
            self.driver.journal.committed(batch)
        else:
            self.driver.journal.failed(batch, "the disk failed")
            self.later(RETRY_SECONDS, self._write)

    # Watching

    def hear(self, name, message):
        if not isinstance(message, Report):
            self.timeline.reach("last will", self, name, message)
            return
        self.timeline.say(self, "gets report", message.seq, "of", name, message.boot)
        self.truth.attempts.heard(self, name, message)
        if any(held.parcel for held in message.jobs):
            self.timeline.reach("output in parts", self)
        if any(held.loading for held in message.jobs):
            self.timeline.reach("start in parts", self)

    def see(self, effect):
        match effect:
            case effects.Send() if self.timeline.now < self.leads_until:
                self.truth.commanded(self, effect)
            case effects.Output(job):
                self.truth.streamed(self, job)
            case effects.Finished(job):
                self.truth.shown(self, job, self._store.rows.get(job.id))
            case effects.Started(job) | effects.Stopped(job):
                self.truth.moved(self, job, isinstance(effect, effects.Started))
                self._tempt_fate()
            case effects.SetAside(name, failures):
                self.timeline.reach("agent set aside" if failures else "agent restored", self, name)
            case effects.Judged(refusal=effects.Refusal(cause)):
                self.timeline.reach(f"offer refused: {cause}", self, effect.name)
            case effects.AgentGone(agent, cause):
                self.timeline.reach(f"agent gone: {cause}", self, *agent)
                self.truth.dismissed(self, agent)
                self._tempt_fate()
