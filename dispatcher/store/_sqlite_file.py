"""Opening a SQLite store's files: the checks, the permissions and the lock."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dispatcher.store import _sql
from dispatcher.store._sqlite_schema import MIGRATIONS, read_format
from dispatcher.store.base import Fenced, StoreError, StoreUnusable, Unstorable

FENCED = "another daemon has taken over the store"

_OLDEST_SQLITE = (3, 32)  # the first to take 32,766 parameters
_BUSY_SECONDS = 5.0
# Checking reads every page, which would hold up the start of a larger store.
_CHECKED_BYTES = 128 * 2**20

_BAD_VALUE = (sqlite3.SQLITE_TOOBIG, sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_MISMATCH)

_WRITER_SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",  # macOS's plain fsync stops at the drive's cache
    "temp_store = MEMORY",
    "cache_size = -16384",
    f"journal_size_limit = {16 * 2**20}",
)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn what SQLite and the file system raise into store errors."""
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if str(error) == FENCED:
            raise Fenced(FENCED) from None
        if code in _BAD_VALUE or "binding parameter" in str(error):
            raise Unstorable(f"{path}: {error}") from error
        if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            raise StoreUnusable(f"{path} is corrupt or not a store: {error}") from error
        raise StoreError(f"{path}: {error}") from error
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise StoreUnusable(f"can't open {path}: {error}") from error
    except OSError as error:
        raise StoreError(f"{path}: {error}") from error


def open_reader(path: Path) -> sqlite3.Connection:
    if not path.is_file():
        hint = "" if path.is_absolute() else ", and store.url is relative to the working directory"
        raise StoreUnusable(
            f"there is no store at {path.absolute()}: the daemon makes it when it first runs{hint}"
        )
    with ExitStack() as on_failure:
        db = _connect(path, "ro", on_failure)
        _sql.require_current(str(path), read_format(db, str(path)), MIGRATIONS)
        db.execute("PRAGMA temp_store = MEMORY")
        db.text_factory = lambda text: text.decode(errors="replace")  # or one damaged row would hide all
        on_failure.pop_all()
    return db


def open_writer(path: Path, cleanup: ExitStack) -> sqlite3.Connection:
    """Create the file if need be, and hold it against other daemons until `cleanup` closes."""
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise StoreUnusable(f"the store needs SQLite 3.32 or later, and Python has {sqlite3.sqlite_version}")
    path = Path(os.path.realpath(path))
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    _create(path)
    if path.stat().st_nlink > 1:
        raise StoreUnusable(f"{path} has a second hard link, through which another daemon could corrupt it")

    lock = cleanup.enter_context(ExitStack())  # entered first, so that it is released last
    db = _connect(path, "rw", cleanup)
    read_format(db, str(path))
    _lock(path, lock)
    if path.stat().st_size <= _CHECKED_BYTES:
        (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise StoreUnusable(f"{path} is corrupt: {verdict.splitlines()[-1]}")
    for suffix in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError, PermissionError):  # not made yet, or not ours to change
            os.chmod(f"{path}{suffix}", 0o600)
    for setting in _WRITER_SETTINGS:
        db.execute(f"PRAGMA {setting}")
    return db


def _connect(path: Path, mode: str, cleanup: ExitStack, timeout: float = _BUSY_SECONDS) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    db = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=timeout)
    cleanup.callback(db.close)
    return db


def _create(path: Path) -> None:
    # Only a new file is opened: closing an existing one would drop this process's locks on it.
    with suppress(FileExistsError):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    if not path.is_file():
        raise StoreUnusable(f"{path} is not a file: store.url must name one")
    if not os.access(path, os.R_OK | os.W_OK):
        raise StoreUnusable(f"this user may not read and write {path}")


def _lock(path: Path, cleanup: ExitStack) -> None:
    # An open transaction on an empty database. Unlike flock, a forked child doesn't inherit it;
    # unlike a bare fcntl lock, it also holds within one process.
    lock_path = Path(f"{path}-lock")
    _create(lock_path)
    lock = _connect(lock_path, "rw", cleanup, timeout=0.25)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
            raise
        raise StoreUnusable(
            f"another daemon is using {path}: stop it, or give this one its own store.url"
        ) from None
