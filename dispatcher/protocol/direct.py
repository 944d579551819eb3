"""Joins the daemon to the agents inside its process, with no broker between them.

Messages are handed over as they are, so a prompt is neither encoded, cut up nor copied.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable

from dispatcher.protocol.messages import Command, Question, Reply, Report

Receiver = Callable[[str, Command | Question | bytes], None]  # given a topic, as from a broker
Listener = Callable[[str, Report | Reply | bytes], None]  # given an agent's name


class Direct:
    """The daemon's end. Each message arrives in a later turn of the loop, so neither side is re-entered."""

    def __init__(self) -> None:
        self._listener: Listener | None = None
        self._unheard: list[tuple[str, Report | Reply | bytes]] = []
        # After a reload, an agent that is leaving may share its name with its successor.
        self.receivers: defaultdict[str, list[Receiver]] = defaultdict(list)
        self.loop = asyncio.get_running_loop()

    def listen(self, listener: Listener | None) -> None:
        """While nobody listens, as in a restart, reports are kept: an agent sends its last one only once."""
        self._listener, unheard, self._unheard = listener, self._unheard, []
        for agent, message in unheard:
            self.loop.call_soon(self.report, agent, message)

    def report(self, agent: str, message: Report | Reply | bytes) -> None:
        if self._listener:
            self._listener(agent, message)
        else:
            self._unheard.append((agent, message))

    def send(self, agent: str, message: Command | Question | bytes) -> bool:
        """False if no agent of that name is inside."""
        receivers = self.receivers.get(agent, ())
        for receive in receivers:
            self.loop.call_soon(receive, "", message)
        return bool(receivers)


class DirectLink:
    """One agent's end, in place of a `Link`."""

    def __init__(self, direct: Direct, agent: str) -> None:
        self._direct = direct
        self._agent = agent
        self.connected = False

    async def run(self, on_connect: Callable[[], None], on_message: Receiver) -> None:
        receivers = self._direct.receivers[self._agent]
        receivers.append(on_message)
        self.connected = True
        try:
            on_connect()
            await self._direct.loop.create_future()
        finally:
            self.connected = False
            receivers.remove(on_message)

    def publish(self, topic: str, message: Report | Reply | bytes) -> None:
        self._direct.loop.call_soon(self._direct.report, self._agent, message)

    async def flush(self, timeout: float) -> None:
        await asyncio.sleep(0)
