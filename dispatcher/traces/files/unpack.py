"""Opens a trace file as text, through any compression and a tar of one file."""

import io
import json
import os
import shutil
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TextIO, cast

from xopen import xopen

from dispatcher.traces.errors import BadInput
from dispatcher.traces.wording import listed

_MOST_EXPANSION = 200  # times; real logs shrink 5 to 50 times
_ALWAYS_ALLOWED = 2**25  # bytes


@contextmanager
def open_trace(path: Path, code_page: str | None) -> Iterator[tuple[TextIO, Callable[[], float]]]:
    """The text, and a function that tells what fraction of it has been read."""
    with ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not file.seekable():
                pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(pipe, file)
                file.seek(0)
            # Given no name, xopen goes by the content. Browsers unpack a download and leave its ".gz" on.
            nameless = stack.enter_context(open(file.fileno(), "rb", closefd=False))
            content: IO[bytes] = stack.enter_context(xopen(nameless, "rb", threads=0))
            most = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * os.fstat(file.fileno()).st_size)
            size = _size(path, content, most)
            if tarfile.is_tarfile(content):
                content = _only_file(path, stack.enter_context(tarfile.open(fileobj=content)))
                size = _size(path, content, most)
            content.seek(0)
        except BadInput:
            raise
        except Exception as error:  # Each decompressor has its own class of error.
            raise BadInput(f"can't read {path}: {getattr(error, 'strerror', None) or error}.") from None

        shown = json.detect_encoding(content.read(4))
        content.seek(0)
        encoding = code_page if code_page and shown == "utf-8" else shown
        # Bytes that can't be decoded matter only in a name, where they are refused.
        text = stack.enter_context(io.TextIOWrapper(content, encoding, "surrogateescape"))
        try:
            yield text, lambda: content.tell() / size
        except UnicodeError as error:
            raise BadInput(f"can't read {path}: {error}. Save it as UTF-8.") from None


def _size(path: Path, content: IO[bytes], most: int) -> int:
    """Reads the content through, so that damage or a bomb shows before the slow work on its rows."""
    while content.read(2**20):
        if content.tell() > most:
            raise BadInput(
                f"{path} expands to more than {_MOST_EXPANSION} times its size, which is the limit past "
                f"{_ALWAYS_ALLOWED >> 20} MiB. If you trust it, unpack it first."
            )
    size = content.tell()
    content.seek(0)
    return size


def _only_file(path: Path, archive: tarfile.TarFile) -> IO[bytes]:
    # macOS adds hidden files, such as ._trace.csv.
    files = [member for member in archive if member.isfile() and not Path(member.name).name.startswith(".")]
    if len(files) != 1:
        held = f"several files: {listed([file.name for file in files], 5)}" if files else "no file"
        raise BadInput(f"{path} holds {held}. Unpack it with `tar -xf`, and name those that are traces.")
    return cast(IO[bytes], archive.extractfile(files[0]))
