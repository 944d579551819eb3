"""Agents' messages, from bytes."""

from collections.abc import Callable
from typing import Literal, TypeVar

import msgspec

from dispatcher.config.fields import check_name
from dispatcher.protocol.messages import REVISION, Count, JobReport, Offline, Reply, Report, Token
from dispatcher.protocol.parts import Frame, read_frame


class Foreign(msgspec.Struct):
    """What a report has in every revision of the protocol."""

    type: Literal["report"]
    boot: Token
    revision: Count = 1

    @property
    def reason(self) -> str:
        older = "this agent" if self.revision < REVISION else "the daemon"
        return f"upgrade {older}: the agent speaks protocol {self.revision}, and the daemon {REVISION}"

    @property
    def refusal(self) -> bytes:
        """An agent of any revision ignores a command with an unknown action, and logs that action."""
        order = {"action": self.reason, "job": "-", "attempt": 0}
        return msgspec.json.encode(
            {
                "type": "command",
                "boot": self.boot,
                "epoch": 0,
                "seq": 0,
                "ack": 0,
                "lease": 1,
                "orders": [order],
            }
        )


Message = Report | Offline | Reply
_T = TypeVar("_T")

_LONGEST_NAME = 160  # a simulated machine's name holds its network's
_messages: msgspec.json.Decoder[Message] = msgspec.json.Decoder(Message)
_foreign = msgspec.json.Decoder(Foreign)
_jobs = msgspec.json.Decoder(JobReport)


def decode(name: str, payload: bytes) -> Message | Foreign:
    """Raises `ValueError`, as the others do."""
    check_name(name, _LONGEST_NAME)
    try:
        message = _read(_messages.decode, payload)
    except ValueError:
        if (foreign := _read(_foreign.decode, payload)).revision == REVISION:
            raise
        return foreign
    if isinstance(message, Report) and message.revision != REVISION:
        return Foreign("report", message.boot, message.revision)
    return message


def decode_job(parcel: bytes) -> JobReport:
    return _read(_jobs.decode, parcel)


def decode_frame(name: str, payload: bytes) -> tuple[Frame, bytes]:
    check_name(name, _LONGEST_NAME)
    return _read(read_frame, payload, is_text=False)


def _read(decoder: Callable[[bytes], _T], payload: bytes, is_text: bool = True) -> _T:
    try:
        if is_text:
            payload.decode()  # results pass through unparsed, and must be text when users get them
        return decoder(payload)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise ValueError(type(error).__name__) from None
