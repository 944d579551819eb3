"""Messages in parts, paced so that a slow link keeps room for heartbeats and orders. It does no I/O.

What is too large to go inside a report or a command travels beside them as a numbered parcel, and so does a
large question or reply. The sender follows its bytes with marks, and the receiver answers each with a
receipt. A broker keeps messages in order, so a receipt shows that all before its mark has left the link, how
long that took, and what was lost.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
from msgspec import Struct

from dispatcher.protocol.messages import Count, Token

LARGEST_MESSAGE = 256 * 2**10 - 2**12  # the rest is for the topic
ALWAYS_FITS = 256  # content this small goes inside a message however full the link is

_LARGEST_CONTENT = 120 * 2**10  # inside one message
_LARGEST_PART = 64 * 2**10
_SMALLEST_WINDOW, _FIRST_WINDOW, _LARGEST_WINDOW = 2 * 2**10, 8 * 2**10, 512 * 2**10
_DELAY = 0.1  # of the lease: how long bytes may queue on the link
_SIGN = b"+"


class Part(Struct, tag="part", omit_defaults=True):
    boot: Token
    epoch: Count
    parcel: Count
    offset: Count
    size: Count  # of the whole parcel
    message: bool = False  # the parcel is itself a message, to be handled once it is whole
    urgent: bool = False  # it is a report or a command, whose parts all go at once and only once


class Mark(Struct, tag="mark"):
    boot: Token
    epoch: Count
    number: Count
    oldest: Count  # parcels with lower numbers can be forgotten
    parcels: list[Count]


class Receipt(Struct, tag="receipt"):
    boot: Token
    epoch: Count
    number: Count
    received: list[Count]  # the bytes of each of the mark's parcels


Frame = Part | Mark | Receipt
_frames = msgspec.json.Decoder(Frame)


def is_frame(payload: bytes) -> bool:
    return payload[:1] == _SIGN


def read_frame(payload: bytes) -> tuple[Frame, bytes]:
    """Raises `msgspec.DecodeError`."""
    head, _, data = payload.partition(b"\n")
    return _frames.decode(head[1:]), data


def _write_frame(frame: Frame, data: bytes = b"") -> bytes:
    return b"%b%b\n%b" % (_SIGN, msgspec.json.encode(frame), data)


@dataclass(slots=True)
class _Parcel:
    data: bytes
    is_message: bool
    sent: int = 0
    received: int = 0


@dataclass(slots=True)
class _OpenMark:
    at: float
    total: int  # the bytes sent before it
    batch: int  # those since the mark before, and when the first of them went
    batch_at: float
    sent: dict[int, int]  # by parcel


class Window:
    """How many bytes may be on the link. It grows only as far as the link has shown that it can carry."""

    def __init__(self) -> None:
        self.size = _FIRST_WINDOW
        self._shortest_trip = math.inf

    def learn(self, mark: _OpenMark, now: float, delay: float) -> None:
        trip = now - mark.at
        self._shortest_trip = min(self._shortest_trip, trip, 2 * delay)
        allowed = self._shortest_trip + delay
        if trip > allowed:
            self.size = max(self.size // 2, _SMALLEST_WINDOW)
        else:
            carried = int(mark.batch * allowed / max(now - mark.batch_at, 1e-6))
            self.size = max(self.size, min(carried, self.size + mark.batch, _LARGEST_WINDOW))


class Channel:
    """One end of the link between an agent and the daemon. After any call, publish what `flush` returns."""

    def __init__(self, boot: str, epoch: int, lease: float, numbers: Iterator[int]) -> None:
        self.epoch = epoch
        self.lease = lease
        self.inbox: dict[int, tuple[int, bytearray]] = {}  # each parcel's size, and its bytes so far
        self.message_grew_at = -math.inf  # when a part of a question or a reply last came
        self._boot = boot
        self._numbers = numbers  # for parcels and marks; they must never repeat for one boot and epoch
        self._outbox: dict[int, _Parcel] = {}
        self._urgent: tuple[tuple[int, int], bytearray] | None = None  # that is arriving in parts
        self._queue: list[bytes] = []
        self._window = Window()
        self._marks: dict[int, _OpenMark] = {}
        self._total = self._marked = self._cleared = 0  # bytes: sent, followed by a mark, and off the link
        self._batch_at = 0.0
        self._mark_at = math.inf
        self._owes_a_part = False

    @property
    def room(self) -> int:
        """For content inside the next message. It has half a window more than parcels, and so goes first."""
        return min(self._window.size * 3 // 2 - (self._total - self._cleared), _LARGEST_CONTENT)

    @property
    def wake_at(self) -> float:
        return self._mark_at

    def send(self, message: bytes, now: float) -> None:
        """A report or a command. One that lists thousands of jobs is cut up, but it can't wait its turn."""
        if len(message) <= LARGEST_MESSAGE:
            self._put(message, now)
            return
        number = next(self._numbers)
        for offset in range(0, len(message), _LARGEST_PART):
            part = Part(self._boot, self.epoch, number, offset, len(message), message=True, urgent=True)
            self._put(_write_frame(part, message[offset : offset + _LARGEST_PART]), now)

    def deliver(self, message: bytes, now: float) -> int | None:
        """A question or a reply, which can wait its turn. Returns its parcel, if it needs one.

        That is withdrawn once it has arrived, or the epoch has changed.
        """
        if len(message) > max(self.room, ALWAYS_FITS):
            return self.post(message, is_message=True)
        self._put(message, now)
        return None

    def post(self, data: bytes, is_message: bool = False) -> int:
        """Send a parcel, as often as it takes, until it is withdrawn. Returns its number."""
        number = next(self._numbers)
        self._outbox[number] = _Parcel(data, is_message)
        return number

    def is_sending(self, number: int) -> bool:
        return number in self._outbox

    def has_arrived(self, number: int) -> bool:
        parcel = self._outbox[number]
        return parcel.received == len(parcel.data)

    def withdraw(self, number: int) -> None:
        del self._outbox[number]
        self._mark_at = -math.inf  # which lets the other end forget it too

    def parcel(self, number: int) -> bytes | None:
        """One from the other end, if all of it is here."""
        size, data = self.inbox.get(number, (-1, b""))
        return bytes(data) if len(data) == size else None

    def change_epoch(self, epoch: int) -> None:
        """A new daemon has none of what the last one was sent."""
        self.epoch, self._cleared = epoch, self._total
        self.inbox.clear()
        self._marks.clear()
        self._outbox = {number: parcel for number, parcel in self._outbox.items() if not parcel.is_message}
        for parcel in self._outbox.values():
            parcel.sent = parcel.received = 0

    def receive(self, frame: Frame, data: bytes, now: float) -> bytes | None:
        """Returns the message that this frame completes, if any."""
        if isinstance(frame, Part) and frame.urgent:
            return self._join_urgent(frame, data)
        if frame.epoch != self.epoch:
            return None
        if isinstance(frame, Part):
            size, known = self.inbox.setdefault(frame.parcel, (frame.size, bytearray()))
            was_whole = len(known) == size
            _join(known, size, frame.offset, data)
            if frame.message:
                self.message_grew_at = now
                return bytes(known) if len(known) == size and not was_whole else None
        elif isinstance(frame, Mark):
            self.inbox = {number: held for number, held in self.inbox.items() if number >= frame.oldest}
            received = [len(self.inbox[n][1]) if n in self.inbox else 0 for n in frame.parcels]
            self._queue.append(_write_frame(Receipt(self._boot, self.epoch, frame.number, received)))
        elif frame.number in self._marks:
            self._take_receipt(frame, now)
        return None

    def flush(self, now: float) -> list[bytes]:
        if self._outbox:
            self._send_parts(now)
        if now >= self._mark_at or self._total - self._marked >= self._window.size // 2:
            self._mark(now)
        queue, self._queue = self._queue, []
        return queue

    def _put(self, message: bytes, now: float) -> None:
        if self._total == self._marked:
            self._batch_at = now
        self._total += len(message)
        self._queue.append(message)

    def _send_parts(self, now: float) -> None:
        window = self._window.size
        # The one with the least left goes first, so that a stream never waits for a large result.
        for number, parcel in sorted(self._outbox.items(), key=lambda pair: len(pair[1].data) - pair[1].sent):
            while parcel.sent < len(parcel.data):
                if self._total - self._cleared >= window and not self._owes_a_part:
                    return
                data = parcel.data[parcel.sent : parcel.sent + min(window // 4, _LARGEST_PART)]
                part = Part(self._boot, self.epoch, number, parcel.sent, len(parcel.data), parcel.is_message)
                self._put(_write_frame(part, data), now)
                parcel.sent += len(data)
                self._owes_a_part, self._mark_at = False, -math.inf
                if self._total - self._marked >= window // 2:
                    self._mark(now)

    def _mark(self, now: float) -> None:
        number = next(self._numbers)
        sent = {n: parcel.sent for n, parcel in self._outbox.items() if parcel.sent > parcel.received}
        if len(self._marks) >= 64:  # nobody answers, and a later receipt vouches for the earlier marks too
            del self._marks[next(iter(self._marks))]
        self._marks[number] = _OpenMark(now, self._total, self._total - self._marked, self._batch_at, sent)
        self._marked, self._mark_at = self._total, now + 2 * _DELAY * self.lease
        oldest = next(iter(self._outbox), number)
        self._queue.append(_write_frame(Mark(self._boot, self.epoch, number, oldest, list(sent))))

    def _take_receipt(self, receipt: Receipt, now: float) -> None:
        mark = self._marks[receipt.number]
        self._marks = {number: later for number, later in self._marks.items() if number > receipt.number}
        if not self._marks and self._mark_at > -math.inf:
            self._mark_at = math.inf
        # Messages alone may keep the window full, and parcels must still move.
        self._cleared, self._owes_a_part = mark.total, mark.total >= self._marked
        self._window.learn(mark, now, _DELAY * self.lease)
        for (number, sent), received in zip(mark.sent.items(), receipt.received, strict=False):
            if sent < 0 or (parcel := self._outbox.get(number)) is None:
                continue
            parcel.received = min(received, len(parcel.data))
            parcel.sent = parcel.received if received < sent else max(parcel.sent, parcel.received)
            if received < sent:  # the marks on their way would only tell of the same loss
                for later in self._marks.values():
                    if number in later.sent:
                        later.sent[number] = -1
            elif parcel.is_message and self.has_arrived(number):
                self.withdraw(number)

    def _join_urgent(self, part: Part, data: bytes) -> bytes | None:
        if self._urgent is None or self._urgent[0] != (part.epoch, part.parcel):
            self._urgent = (part.epoch, part.parcel), bytearray()
        known = self._urgent[1]
        _join(known, part.size, part.offset, data)
        if len(known) < part.size:
            return None
        self._urgent = None
        return bytes(known)


def _join(known: bytearray, size: int, offset: int, data: bytes) -> None:
    """A part that would leave a gap is dropped."""
    if offset <= len(known) and offset + len(data) <= size:
        known += data[len(known) - offset :]
