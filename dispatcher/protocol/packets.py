"""MQTT 3.1.1 packets on a stream of bytes, for clients and the daemon's endpoint. amqtt codes them."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from amqtt.adapters import BufferReader
from amqtt.errors import AMQTTError, CodecError, MQTTError, NoDataError
from amqtt.mqtt import packet_class
from amqtt.mqtt.packet import MQTTFixedHeader
from amqtt.mqtt.publish import PublishPacket

if TYPE_CHECKING:  # an agent that runs commands needs no HTTP library
    from aiohttp import ClientWebSocketResponse, web

Packet = Any  # one of amqtt's packet classes

LARGEST_PACKET = 2**28 - 1  # MQTT's own limit
SUBPROTOCOL = "mqtt"  # of a WebSocket

_CHUNK_BYTES = 2**18
_BACKLOG_BYTES = 64 * 2**20
_SILENT_INTERVALS = 4


class Closed(ConnectionError):
    """The peer has hung up, gone silent or broken the protocol."""


class Stream(NamedTuple):
    receive: Callable[[], Awaitable[bytes]]  # gives nothing at the end
    send: Callable[[bytes], Awaitable[None]]


def tcp_stream(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Stream:
    async def send(data: bytes) -> None:
        if writer.is_closing():  # uvloop would raise RuntimeError
            raise Closed("the connection was closed")
        writer.write(data)
        await writer.drain()

    return Stream(lambda: reader.read(_CHUNK_BYTES), send)


def websocket_stream(socket: "ClientWebSocketResponse | web.WebSocketResponse") -> Stream:
    async def receive() -> bytes:
        while isinstance(data := (await socket.receive()).data, bytes):
            if data:
                return data
        return b""

    return Stream(receive, socket.send_bytes)


class Packets:
    """Both directions of one connection. Run the conversation inside `during`."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._unread = bytearray()
        self._unsent = bytearray()
        self._has_unsent = asyncio.Event()
        self._silent_for = 0  # intervals
        self._has_written = False  # in this interval

    async def during(self, *work: Awaitable[object]) -> None:
        """Send what is written while `work` runs. The first of them to end or fail ends the others."""
        tasks = [asyncio.ensure_future(one) for one in (*work, self._keep_sending())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        next(task for task in tasks if task in done).result()

    async def receive(self, largest: int = LARGEST_PACKET) -> Packet:
        """Raises `Closed`."""
        try:
            header = await MQTTFixedHeader.from_stream(self)
            if header is None:
                raise Closed("the connection was reset")
            if header.remaining_length > largest:
                raise Closed(f"a packet of {header.remaining_length} bytes is past the limit of {largest}")
            kind = packet_class(header)
            # The body is read apart, so that lengths inside it can't reach into the next packet.
            return await kind.from_stream(BufferReader(await self.read(header.remaining_length)), header)
        except (AMQTTError, CodecError, MQTTError, NoDataError, ValueError):
            raise Closed("what came is not MQTT 3.1.1") from None

    async def read(self, size: int) -> bytes:
        """Exactly so many bytes, as amqtt asks for them."""
        while len(self._unread) < size:
            if not (data := await self._stream.receive()):
                raise Closed("the connection was closed")
            self._unread += data
            self._silent_for = 0
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    @property
    def is_behind(self) -> bool:
        return len(self._unsent) > _BACKLOG_BYTES

    def write(self, packet: Packet) -> None:
        """Queue a packet. All those of one turn of the loop are sent together."""
        self._unsent += packet.to_bytes()
        self._has_written = True
        self._has_unsent.set()

    def publish(self, topic: str, payload: bytes) -> bool:
        """At QoS 0. False if the peer is far behind, and it was dropped. Raises `ValueError` if too large."""
        if len(payload) + len(topic) + 2 > LARGEST_PACKET:
            raise ValueError("the message is larger than MQTT allows")
        if self.is_behind:
            return False
        self.write(PublishPacket.build(topic, payload, None, dup_flag=False, qos=0, retain=False))
        return True

    async def flush(self) -> None:
        while self._unsent:
            chunk = bytes(self._unsent[:_CHUNK_BYTES])
            del self._unsent[:_CHUNK_BYTES]
            await self._stream.send(chunk)

    async def watch_silence(self, interval: float, ping: Callable[[], object] | None = None) -> None:
        """Raise `Closed` once nothing has come for a few intervals. `ping` is called while the link is idle.

        It counts intervals and not seconds. If this process itself stands still, what came meanwhile is
        still unread when the timer fires, and the peer must not be blamed for that.
        """
        while self._silent_for < _SILENT_INTERVALS:
            self._silent_for, self._has_written = self._silent_for + 1, False
            await asyncio.sleep(interval)
            if ping and (self._silent_for > 1 or not self._has_written):
                ping()
        raise Closed("it has stopped answering")

    async def _keep_sending(self) -> None:
        while True:
            await self._has_unsent.wait()
            self._has_unsent.clear()
            await self.flush()
