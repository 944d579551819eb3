"""The daemon's end of each agent's link. The core sees whole messages only. It does no I/O."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from dispatcher.core.effects import AgentId, Send
from dispatcher.core.settings import Settings
from dispatcher.daemon.mqtt import codec
from dispatcher.protocol.messages import Command, Order, Question, Report
from dispatcher.protocol.parts import ALWAYS_FITS, Channel, is_frame

_KEPT = 3  # leases of silence, after which an agent's channel is forgotten


@dataclass(slots=True)
class _Peer:
    name: str
    channel: Channel
    heard_at: float
    starts: dict[str, tuple[int, int]] = field(default_factory=dict)  # by job: its parcel and its command


class Channels:
    def __init__(self, settings: Callable[[], Settings], publish: Callable[[str, bytes], None]) -> None:
        self.peers: dict[tuple[str, str], _Peer] = {}
        self._settings = settings
        self._publish = publish
        self._numbers = itertools.count(1)

    def receive(self, name: str, payload: bytes, now: float) -> codec.Message | codec.Foreign | None:
        """The message that these bytes are or complete. Raises `ValueError`."""
        if is_frame(payload):
            frame, data = codec.decode_frame(name, payload)
            peer = self._heard(name, frame.boot, now)
            whole = peer.channel.receive(frame, data, now)
            self._flush(peer, now)
            if whole is None:
                return None
            payload = whole
        message = codec.decode(name, payload)
        if isinstance(message, codec.Foreign):
            self._publish(name, message.refusal)
        elif isinstance(message, Report):
            peer = self._heard(name, message.boot, now)
            if peer.channel.inbox:
                _unpack(peer.channel, message)
            if peer.starts:
                self._withdraw_starts(peer, message, now)
        return message

    def send(self, send: Send, now: float) -> None:
        agent: AgentId = send.agent
        if (peer := self.peers.get(agent)) is None:
            self._publish(agent.name, msgspec.json.encode(send.command))
            return
        if send.command.orders:
            _pack(peer, send.command)
        peer.channel.send(msgspec.json.encode(send.command), now)
        self._flush(peer, now)

    def ask(self, agent: AgentId, question: Question, now: float) -> int | None:
        """Returns the question's parcel, if it needs one."""
        if (peer := self.peers.get(agent)) is None:
            return None
        parcel = peer.channel.deliver(msgspec.json.encode(question), now)
        self._flush(peer, now)
        return parcel

    def moved_at(self, agent: AgentId, parcel: int | None) -> float:
        """When this question, or any of the agent's replies, was last known to be on its way in parts."""
        if (peer := self.peers.get(agent)) is None:
            return -math.inf
        return peer.heard_at if parcel and peer.channel.is_sending(parcel) else peer.channel.message_grew_at

    def call_off(self, agent: AgentId, parcel: int | None) -> None:
        if parcel and (peer := self.peers.get(agent)) and peer.channel.is_sending(parcel):
            peer.channel.withdraw(parcel)

    def tend(self, now: float) -> None:
        """Call it several times a second."""
        lease = self._settings().lease
        for key, peer in list(self.peers.items()):
            peer.channel.lease = lease
            if now - peer.heard_at > _KEPT * lease:
                del self.peers[key]
            elif now >= peer.channel.wake_at:
                self._flush(peer, now)

    def _heard(self, name: str, boot: str, now: float) -> _Peer:
        if (peer := self.peers.get((name, boot))) is None:
            settings = self._settings()
            channel = Channel(boot, settings.epoch, settings.lease, self._numbers)
            peer = self.peers[name, boot] = _Peer(name, channel, now)
        peer.heard_at = now
        return peer

    def _withdraw_starts(self, peer: _Peer, report: Report, now: float) -> None:
        loading = {held.job for held in report.jobs if held.loading}
        for job, (parcel, seq) in list(peer.starts.items()):
            if job not in loading and report.epoch == peer.channel.epoch and report.applied >= seq:
                peer.channel.withdraw(parcel)
                del peer.starts[job]
        self._flush(peer, now)

    def _flush(self, peer: _Peer, now: float) -> None:
        for message in peer.channel.flush(now):
            self._publish(peer.name, message)


def _pack(peer: _Peer, command: Command) -> None:
    """Replace each start that the link has no room for with one that names a parcel."""
    room = peer.channel.room
    for position, order in enumerate(command.orders):
        if order.action != "start":
            continue
        size = len(order.payload) + sum(map(len, order.output)) + len(order.output)
        if size <= room or size <= ALWAYS_FITS:
            room -= size
            continue
        if earlier := peer.starts.get(order.job):
            peer.channel.withdraw(earlier[0])
        parcel = peer.channel.post(msgspec.json.encode(order))
        peer.starts[order.job] = parcel, command.seq
        command.orders[position] = Order("start", order.job, order.attempt, parcel=parcel, offer=order.offer)


def _unpack(channel: Channel, report: Report) -> None:
    """Put the parcels that a report names into it. If one is missing, the core sees a gap and asks again."""
    for held in report.jobs:
        if held.parcel is not None and (data := channel.parcel(held.parcel)):
            full = codec.decode_job(data)
            held.offset, held.output = full.offset, full.output
            if full.state == held.state and not held.more:
                held.result, held.error, held.brief = full.result, full.error, full.brief
