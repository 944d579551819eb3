"""One clean MQTT session at QoS 0, as a client."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Sequence

from amqtt.mqtt.connack import ConnackPacket
from amqtt.mqtt.connect import ConnectPacket, ConnectPayload, ConnectVariableHeader
from amqtt.mqtt.disconnect import DisconnectPacket
from amqtt.mqtt.pingreq import PingReqPacket
from amqtt.mqtt.pingresp import PingRespPacket
from amqtt.mqtt.publish import PublishPacket
from amqtt.mqtt.suback import SubackPacket
from amqtt.mqtt.subscribe import SubscribePacket

from dispatcher.protocol.endpoint import Endpoint
from dispatcher.protocol.packets import Closed, Packet, Packets, Stream

Will = tuple[str, bytes]  # a topic and a payload

_KEEPALIVE = 10
_ANSWER_SECONDS = 5.0
_GOODBYE_SECONDS = 0.2
_REFUSALS = {
    1: "it doesn't speak MQTT 3.1.1",
    2: "it doesn't accept the client id",
    3: "it is unavailable",
    4: "the login or password is wrong",
    5: "the login is not authorized",
}


class Refused(ConnectionError):
    """Something listens at the broker's address, and didn't let us in."""


class Connection:
    """Call `log_in` and `subscribe`, then `run`, and at the end always `say_goodbye`."""

    def __init__(self, stream: Stream, endpoint: Endpoint) -> None:
        self._packets = Packets(stream)
        self._endpoint = endpoint
        self._early: deque[Packet] = deque()  # messages that came before the subscription's answer
        self._pings: deque[asyncio.Future[bool]] = deque()
        self.publish = self._packets.publish

    async def log_in(self, client_id: str, will: Will | None) -> None:
        """Raises `Refused`, or `Closed` if the broker hangs up in place of an answer."""
        username, password = self._endpoint.username, self._endpoint.password
        header = ConnectVariableHeader(keep_alive=_KEEPALIVE)
        header.clean_session_flag, header.will_flag = True, will is not None
        header.username_flag, header.password_flag = username is not None, password is not None
        payload = ConnectPayload(client_id, *(will or (None, None)), username, password)
        answer = await self._ask(ConnectPacket(None, header, payload), ConnackPacket)
        if answer.return_code:
            raise Refused(
                f"the broker refused the connection: {_REFUSALS.get(answer.return_code, 'no cause')}"
            )

    async def subscribe(self, topics: Sequence[str]) -> list[str]:
        """Returns the topics that were refused."""
        if not topics:
            return []
        answer = await self._ask(SubscribePacket.build([(topic, 0) for topic in topics], 1), SubackPacket)
        return [topic for topic, code in zip(topics, answer.payload.return_codes, strict=False) if code > 2]

    async def run(self, on_message: Callable[[str, bytes], None]) -> None:
        """Raises `OSError` when the connection ends."""
        silence = self._packets.watch_silence(self._endpoint.ping_interval, self.ping)
        try:
            await self._packets.during(self._receive(on_message), silence)
        finally:
            while self._pings:
                self._settle_ping(False)

    def ping(self) -> asyncio.Future[bool]:
        """Packets are read in order, so True shows that the broker has read all that was published."""
        answered: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._packets.write(PingReqPacket())
        self._pings.append(answered)
        return answered

    async def say_goodbye(self) -> None:
        """The broker then discards the will. If it is slow to take this, it sends the will after all."""
        self._packets.write(DisconnectPacket())
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_GOODBYE_SECONDS):
                await self._packets.flush()

    async def _ask(self, question: Packet, kind: type[Packet]) -> Packet:
        self._packets.write(question)
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                await self._packets.flush()
                while not isinstance(answer := await self._packets.receive(), kind):
                    self._early.append(answer)
        except TimeoutError:
            raise Refused("the broker did not answer") from None
        except OSError as error:
            raise Closed(str(error)) from None
        return answer

    async def _receive(self, on_message: Callable[[str, bytes], None]) -> None:
        while True:
            packet = self._early.popleft() if self._early else await self._packets.receive()
            if isinstance(packet, PublishPacket) and not packet.retain_flag:
                on_message(packet.topic_name, packet.data)
            elif isinstance(packet, PingRespPacket) and self._pings:
                self._settle_ping(True)

    def _settle_ping(self, answered: bool) -> None:
        if not (ping := self._pings.popleft()).cancelled():
            ping.set_result(answered)
