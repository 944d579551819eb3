"""Whether two engines serve the same model, as far as their names for it can tell."""

from pathlib import PurePosixPath

_DIGEST = "sha256-"  # how Ollama's weights are named


def identity(name: str, weights: str) -> str:
    """The model's name, and its file's or folder's if that differs: one can stay as the other changes."""
    return name if _bare(weights) in ("", _bare(name)) else f"{name} ({_bare(weights)})"


def is_same_model(one: str, other: str) -> bool:
    """The weights must have the same name, and so must the models if both were given one of their own."""
    first, second = (
        [_bare(part) for part in text.removesuffix(")").rsplit(" (", 1)] for text in (one, other)
    )
    if first[-1].startswith(_DIGEST) != second[-1].startswith(_DIGEST):  # only the names can be compared
        return first[0].removesuffix(":latest") == second[0].removesuffix(":latest")
    return first[-1] == second[-1] and (len(first) != len(second) or first == second)


def _bare(name: str) -> str:
    """Engines name one model by its repository, its folder or its file."""
    return PurePosixPath(name.replace("\\", "/")).name.casefold().removesuffix(".gguf")
