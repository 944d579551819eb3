"""A probe: a small chat that an agent makes up, to time an engine whose pace the daemon doesn't know."""

from typing import Annotated

from msgspec import Meta, Struct

_Tokens = Annotated[int, Meta(ge=1, le=2**20)]
_Seconds = Annotated[float, Meta(ge=0, le=3600)]


class Size(Struct, frozen=True):
    """About how many tokens it is to have."""

    prompt: _Tokens
    output: _Tokens


class Timing(Struct, frozen=True):
    prompt: _Tokens  # that the engine prefilled
    output: _Tokens
    first_token: _Seconds
    decoding: _Seconds  # from the first token to the last
