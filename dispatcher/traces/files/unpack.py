"""Opens a trace file as the bytes of its text, through any compression and a tar of one file."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from dispatcher.traces.errors import BadInput
from dispatcher.traces.wording import quote

LARGEST_RECORD = 2**26  # characters, since logs may hold whole prompts

_MOST_EXPANSION = 200  # times; real logs shrink 5 to 50 times
_ALWAYS_ALLOWED = 2**25  # bytes
_MOST_LAYERS = 3
_PIECE = 2**16

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TAR = rb"(?s).{257}ustar( +)?\x00"
_UNREAD = {
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "compressed with zstd. Unpack it with `zstd -d`",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it with `lz4 -d`",
    rb"\x5d\x00\x00": "compressed with LZMA. Unpack it with `xz -d`",
    rb"\x1f\x9d": "compressed with `compress`. Unpack it with `gzip -d`",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive. Unpack it with `7z x`",
    rb"PK\x03\x04": "a workbook or a zip archive. Save it as CSV, or unpack it with `unzip`",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    rb"PAR1": "a Parquet file. Save it as CSV, as with pandas.read_parquet(FILE).to_csv('trace.csv')",
    rb"ARROW1": "an Arrow file. Save it as CSV, as with pandas.read_feather(FILE).to_csv('trace.csv')",
    rb"SQLite format 3\x00": "an SQLite database. Write a daemon's store as CSV with `dispatcher export`, "
    "and any other with `sqlite3 -csv -header`",
    rb"version https://git-lfs": "a Git LFS pointer, not the trace itself. Fetch that with `git lfs pull`",
}
_DAMAGE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, tarfile.TarError)


class Unpacked(io.RawIOBase):
    """One layer of a file. It counts what is read, and can be looked into, even if it is a pipe."""

    def __init__(self, source: IO[bytes], check: Callable[[int], None] = lambda count: None) -> None:
        self._source = source
        self._check = check
        self._ahead = io.BytesIO()
        self.count = 0

    def look(self, size: int) -> bytes:
        """Read this far ahead, before anything else is read, and return the first bytes."""
        while self._ahead.tell() < size and (piece := self._pull(min(size, _PIECE))):
            self._ahead.write(piece)
        self._ahead.seek(0)
        return bytes(self._ahead.getbuffer()[:512])

    @property
    def unread(self) -> int:
        return len(self._ahead.getbuffer()) - self._ahead.tell()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self._ahead.read(len(buffer)) or self._pull(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _pull(self, size: int) -> bytes:
        data = self._source.read(size)
        self.count += len(data)
        self._check(self.count)
        return data


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[IO[bytes], Callable[[], float]]]:
    """The content, and a function that tells what fraction of it has been read: 0 for a pipe."""

    def check(count: int) -> None:
        if count >= _ALWAYS_ALLOWED and count > _MOST_EXPANSION * file.count:
            raise BadInput(
                f"{path} expands to more than {_MOST_EXPANSION} times its size, which is the limit past "
                f"{_ALWAYS_ALLOWED >> 20} MiB. If you trust it, unpack it first."
            )

    def done() -> float:
        return min(file.count / size, 1) * (1 - layer.unread / max(layer.count, 1)) if size else 0.0

    try:
        with ExitStack() as stack:
            layer = file = Unpacked(stack.enter_context(path.open("rb")))
            size, start = path.stat().st_size, file.look(512)
            for _ in range(_MOST_LAYERS + 1):
                stream = io.BufferedReader(layer, _PIECE)
                opener = next((how for magic, how in _COMPRESSIONS.items() if re.match(magic, start)), None)
                if not opener and not re.match(_TAR, start):
                    break
                layer = Unpacked(
                    stack.enter_context(opener(stream) if opener else _only(path, stream)), check
                )
                # Unpacking is much faster than reading rows, so running ahead makes a refusal quick.
                start = layer.look(_ALWAYS_ALLOWED)
            else:
                raise BadInput(f"{path} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
            for magic, what in _UNREAD.items():
                if re.match(magic, start):
                    raise BadInput(f"{path} is {what}.")
            yield cast(IO[bytes], stream), done
    except _DAMAGE as error:
        raise BadInput(f"can't read {path}: {getattr(error, 'strerror', None) or error}.") from None


@contextmanager
def _only(path: Path, stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """The one file in a tar archive."""
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        # macOS adds hidden files, such as ._trace.csv.
        files = (member for member in archive if member.isfile() and Path(member.name).name[:1] != ".")

        def refuse_another() -> None:
            if other := next(files, None):
                raise BadInput(
                    f"{path} holds several files, such as {quote(name)} and {quote(other.name)}. "
                    "Unpack it with `tar -xf`, and name those that are traces."
                )

        if not (first := next(files, None)):
            raise BadInput(f"{path} is an archive that holds no file.")
        name = first.name
        try:
            yield cast(IO[bytes], archive.extractfile(first))
        except BadInput:
            if first.size < _ALWAYS_ALLOWED:  # It may be a README that stands before the trace.
                refuse_another()
            raise
        refuse_another()
