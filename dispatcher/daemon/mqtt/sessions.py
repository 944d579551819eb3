"""The daemon's own MQTT endpoint, for the machines that have joined.

It is no general broker. Each client talks only to the daemon, and has three topics: it publishes its own
reports, and subscribes to its own commands and to `hello`. Nothing is passed from one client to another,
and nothing is retained or queued.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from amqtt.mqtt import connack
from amqtt.mqtt.connect import ConnectPacket
from amqtt.mqtt.disconnect import DisconnectPacket
from amqtt.mqtt.pingreq import PingReqPacket
from amqtt.mqtt.pingresp import PingRespPacket
from amqtt.mqtt.puback import PubackPacket
from amqtt.mqtt.pubcomp import PubcompPacket
from amqtt.mqtt.publish import PublishPacket
from amqtt.mqtt.pubrec import PubrecPacket
from amqtt.mqtt.pubrel import PubrelPacket
from amqtt.mqtt.suback import SubackPacket
from amqtt.mqtt.subscribe import SubscribePacket
from amqtt.mqtt.unsuback import UnsubackPacket
from amqtt.mqtt.unsubscribe import UnsubscribePacket

from dispatcher.common.throttle import LogThrottle
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.machines.roster import Roster
from dispatcher.protocol.joining import PREFIX
from dispatcher.protocol.packets import Closed, Packet, Packets, Stream
from dispatcher.protocol.topics import Topics

log = logging.getLogger(__name__)

_TOPICS = Topics(PREFIX)
_VERSION = "MQTT", 4  # 3.1.1
_LOGIN_SECONDS = 10.0
_LARGEST_LOGIN = 2**13
_LARGEST_PACKET = 2**20  # an agent's messages stay under 256 KiB
_MOST_SESSIONS = 8  # of one machine; those that a dropped link left behind make way for a new one
_FORBIDDEN = 0x80  # in the answer to a subscription


@dataclass(eq=False)
class _Session:
    machine: str
    client_id: str
    packets: Packets
    will: bytes | None
    subscriptions: set[str] = field(default_factory=set)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Sessions:
    def __init__(self, roster: Roster, on_report: Callable[[str, bytes], None]) -> None:
        self._roster = roster
        self._on_report = on_report
        self._sessions: dict[str, list[_Session]] = {}
        self._is_closed = False
        self._throttle = LogThrottle()

    def is_connected(self, machine: str) -> bool:
        return machine in self._sessions

    def command(self, machine: str, payload: bytes) -> None:
        topic = _TOPICS.commands(machine)
        for session in self._sessions.get(machine, ()):
            if topic in session.subscriptions:
                session.packets.publish(topic, payload)

    def cut_off(self, machine: str) -> None:
        """From this moment it is neither heard nor sent anything."""
        for session in self._sessions.pop(machine, ()):
            session.will = None
            session.ended.set()

    def close(self) -> None:
        self._is_closed = True
        for machine in list(self._sessions):
            self.cut_off(machine)

    async def serve(self, stream: Stream, address: str) -> None:
        """One client's connection, to its end."""
        packets = Packets(stream)
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_LOGIN_SECONDS):
                login = await packets.receive(_LARGEST_LOGIN)
            if not isinstance(login, ConnectPacket):
                return
            verdict = self._judge(login, address)
            packets.write(connack.ConnackPacket.build(0, verdict))
            if verdict == connack.CONNECTION_ACCEPTED:
                session = _Session(login.username, login.client_id, packets, login.will_message)
                await self._run(session, login.keep_alive)
            else:
                await packets.flush()

    def _judge(self, login: Packet, address: str) -> int:
        verdict = connack.CONNECTION_ACCEPTED
        try:
            if (login.proto_name, login.proto_level) != _VERSION:
                verdict = connack.UNACCEPTABLE_PROTOCOL_VERSION
            elif self._is_closed:
                verdict = connack.SERVER_UNAVAILABLE
            else:
                self._roster.log_in(login.username or "", login.password or "", address)
                if login.will_flag and login.will_topic != _TOPICS.reports(login.username):
                    verdict = connack.NOT_AUTHORIZED
        except Refused as refusal:
            is_limited = refusal.code == "rate_limited"
            verdict = connack.SERVER_UNAVAILABLE if is_limited else connack.BAD_USERNAME_PASSWORD
        return int(verdict)

    async def _run(self, session: _Session, keep_alive: int) -> None:
        sessions = self._sessions.setdefault(session.machine, [])
        sessions.append(session)
        for position, earlier in enumerate(sessions[:-1]):
            if earlier.client_id == session.client_id or position < len(sessions) - _MOST_SESSIONS:
                earlier.ended.set()
        silence = [session.packets.watch_silence(keep_alive / 2)] if keep_alive else []
        try:
            await session.packets.during(self._converse(session), session.ended.wait(), *silence)
        finally:
            sessions.remove(session)
            if not sessions and self._sessions.get(session.machine) is sessions:
                del self._sessions[session.machine]
            if session.will:
                self._on_report(session.machine, session.will)

    async def _converse(self, session: _Session) -> None:
        packets, reports = session.packets, _TOPICS.reports(session.machine)
        while not packets.is_behind:
            packet = await packets.receive(_LARGEST_PACKET)
            if session.ended.is_set():
                return
            if isinstance(packet, PublishPacket):
                if packet.topic_name != reports:
                    self._note_trespass(session, packet.topic_name)
                    return  # MQTT 3.1.1 has no other way to refuse a message
                self._on_report(session.machine, packet.data)
                if packet.qos:
                    packets.write((PubackPacket if packet.qos == 1 else PubrecPacket).build(packet.packet_id))
            elif isinstance(packet, DisconnectPacket):
                session.will = None
                return
            else:
                packets.write(self._answer(session, packet))

    def _answer(self, session: _Session, packet: Packet) -> Packet:
        if isinstance(packet, PingReqPacket):
            return PingRespPacket.build()
        if isinstance(packet, SubscribePacket):
            codes = [self._subscribe(session, topic) for topic, _ in packet.payload.topics]
            return SubackPacket.build(packet.variable_header.packet_id, codes)
        if isinstance(packet, UnsubscribePacket):
            session.subscriptions.difference_update(packet.payload.topics)
            return UnsubackPacket.build(packet.variable_header.packet_id)
        if isinstance(packet, PubrelPacket):
            return PubcompPacket.build(packet.packet_id)
        raise Closed("a client may not send that packet")

    def _subscribe(self, session: _Session, topic: str) -> int:
        """Gives the QoS that is granted."""
        if topic not in (_TOPICS.commands(session.machine), _TOPICS.hello()):
            self._note_trespass(session, topic)
            return _FORBIDDEN
        session.subscriptions.add(topic)
        return 0

    def _note_trespass(self, session: _Session, topic: str) -> None:
        if self._throttle.allows(session.machine):
            log.warning("machine_topic_refused", extra={"machine": session.machine, "topic": topic[:300]})
