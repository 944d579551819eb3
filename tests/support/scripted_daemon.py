"""The daemon's end of the agent protocol, with the test making the decisions."""

import asyncio
import contextlib
import time

import msgspec

from dispatcher.config.mqtt import Mqtt
from dispatcher.core.settings import Settings
from dispatcher.daemon.mqtt.channels import Channels
from dispatcher.protocol.link import Link
from dispatcher.protocol.messages import REVISION, Command, Hello, OfferReport, Offline, Order, Report
from dispatcher.protocol.topics import Topics
from tests.support.programs import until

TOPICS = Topics("dispatcher")


@contextlib.asynccontextmanager
async def running(coroutine):
    task = asyncio.create_task(coroutine)
    try:
        yield task
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def bare_report(network, boot="boot"):
    """The first heartbeat of an agent with one slot."""
    offers = [OfferReport(0, 1, network=network)]
    return msgspec.json.encode(Report(REVISION, boot, 1, 1, 0, 0, False, 0, heartbeat=True, offers=offers))


def as_raw(value):
    return msgspec.Raw(msgspec.json.encode(value))


def start(job, payload=None, attempt=1, **fields):
    return Order("start", job, attempt, as_raw(payload), **fields)


class ScriptedDaemon:
    """Talks to one agent. It renews the lease while `renewing` is set, and does nothing else by itself."""

    def __init__(self, url, agent="edge", lease=60.0):
        self.link = Link(Mqtt(url=url), f"daemon-of-{agent}", [TOPICS.reports(agent)])
        self.commands = TOPICS.commands(agent)
        self.lease = lease
        self.epoch = 1
        self.renewing = True
        self.reports = []
        self.wills = []
        self._seq = 0
        self._channels = Channels(
            lambda: Settings(1.0, self.lease, self.epoch),
            lambda _, frame: self.link.publish(self.commands, frame),
        )

    @contextlib.asynccontextmanager
    async def serving(self):
        async with running(self.link.run(self._greet, self._receive)):
            await until(lambda: self.link.connected)
            yield self

    def command(self, *orders, **fields):
        self._seq += 1
        last = self.reports[-1]
        usual = {
            "boot": last.boot,
            "epoch": self.epoch,
            "seq": self._seq,
            "ack": last.seq,
            "lease": self.lease,
        }
        return msgspec.json.encode(Command(**usual | fields, orders=list(orders)))

    def send(self, *orders, **fields):
        self.link.publish(self.commands, self.command(*orders, **fields))

    async def accepting(self):
        """The daemon acknowledges no offers, so each report has them all."""

        def takes_jobs(report):
            return report.accepting and not any(offer.trouble for offer in report.offers or ())

        return await until(lambda: self.reports and takes_jobs(self.reports[-1]) and self.reports[-1])

    async def poll(self):
        """A report made after everything sent so far was applied."""
        self.send(poll=True)
        sent = (self.epoch, self._seq)
        return await until(lambda: (last := self.reports[-1]) and (last.epoch, last.applied) >= sent and last)

    async def sees(self, job, state):
        """The first entry that shows the job in that state."""
        return await until(lambda: next((held for held in self.entries(job) if held.state == state), None))

    def entries(self, job):
        return [held for report in self.reports for held in report.jobs if held.job == job]

    def _greet(self):
        self.link.publish(TOPICS.hello(), msgspec.json.encode(Hello(self.epoch)))

    def _receive(self, topic, payload):
        if (message := self._channels.receive("agent", payload, time.monotonic())) is None:
            return
        if isinstance(message, Offline):
            self.wills.append(message)
            return
        self.reports.append(message)
        if message.heartbeat and self.renewing:
            self.send()
