"""Asking an agent whether a request fits its engine, or to count its tokens. That takes no slot."""

from msgspec import Struct

from dispatcher.protocol.messages import Count, Token

PART_BYTES = 2**14
# They share the topics of commands and reports, and are told from those by their first bytes.
QUESTION_PREFIX = b'{"type":"question"'
REPLY_PREFIX = b'{"type":"reply"'


class Question(Struct, omit_defaults=True, tag="question"):
    """One part of a job's payload. The next is sent when this one has its reply.

    After the last part, a question with no `part` asks for a look-up's result from `offset` on.
    """

    boot: Token
    job: Token
    offset: Count
    part: bytes
    last: bool
    look_up: bool = False  # it wants the payload's result, and not a judgement of its length
    route: str = ""  # this and the next are as in `Order`
    offer: Count = 0


class Reply(Struct, omit_defaults=True, tag="reply"):
    job: Token
    too_long: str | None = None  # after the last part: the engine's count, if it rules the request out
    part: bytes = b""  # of a look-up's result
    offset: Count = 0
    size: Count = 0  # of the whole result
    refused: bool = False  # with the first part: the result is an error
