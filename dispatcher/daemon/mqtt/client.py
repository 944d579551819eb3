"""The daemon's side of MQTT: the broker, the link, and the daemon's own agents."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable, Coroutine

from dispatcher.config.daemon import Config
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.link import Link
from dispatcher.protocol.messages import Report
from dispatcher.protocol.throttle import LogThrottle
from dispatcher.protocol.topics import Topics

log = logging.getLogger(__name__)

Machines = Callable[[Callable[[], Config], Direct | None, asyncio.Event], Coroutine[None, None, None]]
Receiver = Callable[[str, bytes], None]  # given the sender's name and the message

_GOODBYE_SECONDS = 3.0


class MqttClient:
    def __init__(
        self,
        config: Callable[[], Config],
        machines: Machines,
        on_report: Callable[[str, Report | bytes], None],
    ) -> None:
        # With a broker of the operator's, the agents inside use it like any others.
        self.direct = None if config().mqtt.url else Direct(on_report)
        self._on_report = on_report
        self.topics = Topics(config().mqtt.prefix)
        self._config = config
        self._run_machines = machines
        self._machines: asyncio.Task[None] | None = None
        self._stop_machines = asyncio.Event()
        self._link: Link | None = None
        self._asked_at = math.inf  # while the broker owes an answer
        self._dotless: set[str] = set()  # the agents that were last heard with their dots encoded

    @property
    def connected(self) -> bool:
        return self.direct is not None or (self._link is not None and self._link.connected)

    @property
    def responsive(self) -> bool:
        """Whether agents could be heard. A frozen broker or a dead link long stays `connected`."""
        is_overdue = time.monotonic() >= self._asked_at + self._config().jobs.lease / 2
        return self.direct is not None or (self.connected and not is_overdue)

    def publish(self, topic: str, payload: bytes) -> None:
        if self._link:
            self._link.publish(topic, payload)

    def command(self, agent: str, payload: bytes) -> None:
        if self.direct and self.direct.send(agent, payload):
            return
        topic = self.topics.commands(agent)
        self.publish(self.topics.without_dots(topic) if agent in self._dotless else topic, payload)

    async def run(self, hello: bytes, on_request: Receiver) -> None:
        throttle = LogThrottle()

        def route(topic: str, payload: bytes) -> None:
            if sender := self.topics.sender(topic):
                is_agent = topic.endswith("/reports")
                if is_agent and "." in sender:
                    (self._dotless.discard if "." in topic.rsplit("/", 2)[1] else self._dotless.add)(sender)
                (self._on_report if is_agent else on_request)(sender, payload)
            elif throttle.allows("topic"):
                remedy = "percent-encode the name in upper case, but for letters, digits and @ . _ - ~"
                log.warning("mqtt_topic_ignored", extra={"topic": topic[:300], "remedy": remedy})

        async with asyncio.TaskGroup() as group:
            self._machines = group.create_task(
                self._run_machines(self._config, self.direct, self._stop_machines)
            )
            if (mqtt := self._config().mqtt).url is not None:
                subscriptions = [self.topics.reports(), self.topics.requests()]
                self._link = Link(mqtt, f"dispatcher-{secrets.token_hex(6)}", subscriptions)
                group.create_task(self._watch_broker(self._link))
                await self._link.run(lambda: self.publish(self.topics.hello(), hello), route)

    async def _watch_broker(self, link: Link) -> None:
        while True:
            await asyncio.sleep(self._config().jobs.lease / 5)
            self._asked_at = min(self._asked_at, time.monotonic())
            if await link.flush() or not link.connected:
                self._asked_at = math.inf

    async def wind_down(self) -> None:
        """Let the daemon's own agents hand their jobs back."""
        self._stop_machines.set()
        if self._machines:
            await asyncio.wait([self._machines], timeout=_GOODBYE_SECONDS)
        await self.flush()

    async def flush(self) -> None:
        if self._link:
            await self._link.flush()
