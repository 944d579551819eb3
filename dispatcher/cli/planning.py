"""What `replay`, `fit`, `export` and `figures` share: refusals and output files."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO, cast

import click

from dispatcher.common.printable import printable
from dispatcher.traces.errors import BadInput


class Refusal(click.ClickException):
    exit_code = 2

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


@contextmanager
def refusals() -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise Refusal(str(error)) from None


def need_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise Refusal("plots need matplotlib. Install it with: pip install matplotlib") from None


@contextmanager
def output(path: Path | None) -> Iterator[TextIO]:
    """Stdout, or a file that replaces `path` only once it is whole. Enter it before any long work."""
    if path is None or str(path) == "-":
        with click.open_file("-", "w", encoding="utf-8") as stdout:
            yield cast(TextIO, stdout)
        return
    in_place = path.exists() and not path.is_file()  # a device or a pipe
    target = path if in_place else path.resolve()
    draft = target if in_place else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        if not in_place:
            draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Refusal(f"can't write {path}: {error.strerror}.") from None
    finally:
        if not in_place and draft.exists():
            draft.unlink()


def refuse_overwriting(path: Path | None, inputs: Iterable[Path]) -> None:
    if path and path.is_file() and any(path.samefile(each) for each in inputs if each.exists()):
        raise Refusal(f"{path} is one of the inputs. Write to another file.")
