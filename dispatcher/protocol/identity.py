"""Whether two engines serve the same model.

A name proves little: downloaders call every file model.gguf, and an alias stays when the file behind it
changes. So the names must agree, and nothing else that the engines tell of their weights may differ.
"""

from pathlib import PurePosixPath
from typing import Annotated, Protocol

from msgspec import Meta, Struct

Text = Annotated[str, Meta(max_length=256)]

# The share of the likeliest tokens' chances that may go to other tokens. Processors round differently, which
# moves a few hundredths; a fine-tune of the same base usually moves much more.
_MOST_MOVED = 0.15


class Weights(Struct, omit_defaults=True, frozen=True):
    """What an engine tells of the weights behind a name. Each field is empty where it tells nothing."""

    aliases: tuple[Text, ...] = ()
    file: Text = ""  # or folder
    digest: Text = ""  # of the file, on Ollama
    shape: Text = ""  # its sizes, on llama.cpp
    sample: tuple[tuple[Text, float], ...] = ()  # the likeliest tokens after a fixed text, and their chances


class Named(Protocol):
    @property
    def model(self) -> str: ...

    @property
    def weights(self) -> Weights | None: ...


def is_same_model(one: Named, other: Named) -> bool:
    first, second = one.weights or Weights(), other.weights or Weights()
    if not _names(one.model, first) & _names(other.model, second):
        return False
    if first.digest and second.digest:
        return first.digest == second.digest
    if first.shape != second.shape and first.shape and second.shape:
        return False
    # Only like engines spell their tokens alike, and only one kind tells a shape.
    if first.sample and second.sample and first.shape == second.shape:
        return _moved(dict(first.sample), dict(second.sample)) <= _MOST_MOVED
    return not (first.file and second.file) or bare_name(first.file) == bare_name(second.file)


def bare_name(name: str) -> str:
    """Engines name one model by its repository, its folder or its file, and Ollama adds a usual tag."""
    last = PurePosixPath(name.replace("\\", "/")).name
    return last.casefold().removesuffix(".gguf").removesuffix(":latest")


def _names(model: str, weights: Weights) -> set[str]:
    return {bare_name(name) for name in (model, *weights.aliases, *filter(None, [weights.file]))}


def _moved(first: dict[str, float], second: dict[str, float]) -> float:
    """A token that one sample lacks may have just missed its list, so it counts as that one's last."""
    floors = min(first.values()), min(second.values())
    gained = sum(max(0.0, chance - second.get(token, floors[1])) for token, chance in first.items())
    lost = sum(max(0.0, chance - first.get(token, floors[0])) for token, chance in second.items())
    return max(gained, lost) / max(sum(first.values()), sum(second.values()), 1e-9)
