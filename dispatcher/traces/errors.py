"""The error that `replay` and `fit` show without a traceback."""

from pathlib import Path


class BadInput(ValueError):
    """The trace or the options can't be used. The message names the place, the cause and the remedy."""


def bad_line(path: Path, line: int, problem: str) -> BadInput:
    return BadInput(f"{path}, line {line}: {problem}.")
