"""Durable jobs and results."""

from pathlib import Path

from dispatcher.store.base import Store, StoreUnusable

__all__ = ["open_store"]


def open_store(url: str) -> Store:
    """The store that a URL names. Nothing is opened until it is used."""
    if url.startswith("sqlite:///"):
        from dispatcher.store._sqlite import SqliteStore

        path = url.removeprefix("sqlite:///")
        if path in ("", ":memory:") or path.endswith("/") or "\0" in path:
            raise StoreUnusable("store.url must name a file, as in sqlite:///state/dispatcher.db")
        return SqliteStore(Path(path))
    if url.startswith(("postgresql://", "postgres://")):
        try:
            import psycopg  # noqa: F401
        except ImportError:
            raise StoreUnusable("a PostgreSQL store needs psycopg: pip install 'psycopg[binary]'") from None
        from dispatcher.store._postgres import PostgresStore

        return PostgresStore(url)
    raise StoreUnusable(
        "store.url must be sqlite:///relative/path, sqlite:////absolute/path or postgresql://user@host/database"
    )
