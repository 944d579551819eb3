"""The daemon's three ways to its agents: in memory, over its own endpoint, and through an outside broker."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable

from dispatcher.common.throttle import LogThrottle
from dispatcher.config.daemon import Config
from dispatcher.daemon.machines.roster import Roster
from dispatcher.daemon.mqtt.sessions import Sessions
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.link import Link
from dispatcher.protocol.messages import Reply, Report
from dispatcher.protocol.topics import Topics

log = logging.getLogger(__name__)

Receiver = Callable[[str, bytes], None]  # given the sender's name and the message


class MqttClient:
    """A name belongs to one of the three, in that order, so that nobody can speak or listen as another."""

    def __init__(
        self,
        config: Callable[[], Config],
        direct: Direct,
        roster: Roster,
        on_report: Callable[[str, Report | Reply | bytes], None],
    ) -> None:
        self.direct = direct
        self._on_report = on_report
        direct.listen(on_report)
        self.sessions = Sessions(roster, self._from_joined)
        self.topics = Topics(config().mqtt.prefix)
        self._config = config
        self._roster = roster
        subscriptions = [self.topics.reports(), self.topics.requests()]
        client_id = f"dispatcher-{secrets.token_hex(6)}"
        self._link = Link(config().mqtt, client_id, subscriptions) if config().mqtt.url else None
        self._asked_at = math.inf  # while the broker owes an answer
        self._dotless: set[str] = set()  # the agents that were last heard with their dots encoded
        self._throttle = LogThrottle()

    @property
    def connected(self) -> bool:
        """To the outside broker, if there is one."""
        return self._link is None or self._link.connected

    @property
    def responsive(self) -> bool:
        """Whether agents could be heard. A frozen broker or a dead link long stays `connected`."""
        return self.connected and time.monotonic() < self._asked_at + self._config().jobs.lease / 2

    def publish(self, topic: str, payload: bytes) -> None:
        if self._link:
            self._link.publish(topic, payload)

    def command(self, agent: str, payload: bytes) -> None:
        if self.direct.send(agent, payload):
            return
        if self._roster.has_joined(agent):
            self.sessions.command(agent, payload)
            return
        topic = self.topics.commands(agent)
        self.publish(self.topics.without_dots(topic) if agent in self._dotless else topic, payload)

    async def run(self, hello: bytes, on_request: Receiver) -> None:
        def route(topic: str, payload: bytes) -> None:
            if not (sender := self.topics.sender(topic)):
                remedy = "percent-encode the name in upper case, but for letters, digits and @ . _ - ~"
                self._warn("mqtt_topic_ignored", topic=topic[:300], remedy=remedy)
            elif not topic.endswith("/reports"):
                on_request(sender, payload)
            elif self.direct.receivers.get(sender) or self._roster.has_joined(sender):
                self._warn("agent_name_taken", agent=sender, remedy="give this agent another `name`")
            else:
                if "." in sender:
                    (self._dotless.discard if "." in topic.rsplit("/", 2)[1] else self._dotless.add)(sender)
                self._on_report(sender, payload)

        if self._link:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._watch_broker(self._link))
                await self._link.run(lambda: self.publish(self.topics.hello(), hello), route)

    async def flush(self) -> None:
        if self._link:
            await self._link.flush()

    def _from_joined(self, machine: str, payload: bytes) -> None:
        if self.direct.receivers.get(machine):
            self._warn("agent_name_taken", agent=machine, remedy="invite this machine under another name")
        else:
            self._on_report(machine, payload)

    async def _watch_broker(self, link: Link) -> None:
        while True:
            await asyncio.sleep(self._config().jobs.lease / 5)
            self._asked_at = min(self._asked_at, time.monotonic())
            if await link.flush() or not link.connected:
                self._asked_at = math.inf

    def _warn(self, event: str, **details: str) -> None:
        if self._throttle.allows(event):
            log.warning(event, extra=details)
