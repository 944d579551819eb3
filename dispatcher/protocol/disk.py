"""A transfer: steps that move conversations between an engine's slots and the files on its own disk.

Only the engine touches its folder. The daemon names the files, and remembers what each holds.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

_Count = Annotated[int, Meta(ge=0, lt=2**53)]
_Seconds = Annotated[float, Meta(ge=0, le=86_400)]
_Text = Annotated[str, Meta(max_length=256)]

Action = Literal["save", "restore", "empty"]  # the last two overwrite the slot


class DiskFacts(Struct, omit_defaults=True, frozen=True):
    """An engine that can save has these."""

    folder: _Text = ""  # where its models may each have their own
    # A digest of all that a file's state depends on. It is empty until the model has been loaded.
    signature: _Text = ""
    trouble: _Text = ""  # why it may neither save nor restore, but only empty files


class Step(Struct, frozen=True):
    action: Action
    file: Annotated[str, Meta(pattern=r"\Adispatcher-[0-9a-f]{32}\Z")]
    slot: _Count


class Transfer(Struct, frozen=True):
    signature: _Text  # under which it may save and restore
    steps: Annotated[list[Step], Meta(max_length=1024)]
    seconds: _Seconds  # after which the daemon waits no longer


class Outcome(Struct, frozen=True):
    """Of one step. One that was `skipped` has touched neither the slot nor the file."""

    state: Literal["done", "skipped", "failed"]
    tokens: _Count = 0  # this and the next two are the engine's own figures
    size: _Count = 0
    seconds: _Seconds = 0.0
