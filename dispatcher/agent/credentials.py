"""The credentials that this machine has got by joining daemons. Each is a file that only its owner reads."""

import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from dispatcher.config.keys import hash_key
from dispatcher.protocol.joining import Admission, id_of


class Credential(msgspec.Struct):
    name: str
    credential: str
    urls: list[str]


def find(folder: Path, urls: Sequence[str], token: str | None) -> Credential | None:
    """The one that this token was swapped for, so that the same command works again after a reboot.

    With no token it is the newest for these addresses, or else the newest of all: the daemon may have
    moved, and it has to prove itself before it is sent anything. Raises `OSError` or `ValueError`.
    """
    paths = sorted(folder.glob(_file_name(token) if token else "*.json"), key=os.path.getmtime, reverse=True)
    found = [_read(path) for path in paths]
    return max(found, key=lambda one: not set(one.urls).isdisjoint(urls), default=None)


def obtain(folder: Path, urls: Sequence[str], token: str, redeem: Callable[[], Admission]) -> Credential:
    """The file is made first, so that a folder which can't be written doesn't waste the token."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch, "credential")
        path.touch(mode=0o600)
        admission = redeem()
        credential = Credential(admission.name, admission.credential, list(urls))
        with path.open("wb") as file:
            file.write(msgspec.json.format(msgspec.json.encode(credential)) + b"\n")
            file.flush()
            os.fsync(file.fileno())
        path.replace(folder / _file_name(token))
    return credential


def _file_name(token: str) -> str:
    return f"{id_of(hash_key(token))}.json"


def _read(path: Path) -> Credential:
    try:
        return msgspec.json.decode(path.read_bytes(), type=Credential)
    except ValueError:
        raise ValueError(f"{path} is damaged; delete it, and join with a new token") from None
