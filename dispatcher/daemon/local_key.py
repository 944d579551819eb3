"""A lasting key that isn't in the store, so that the store alone confirms no guess at a saved prompt."""

import logging
import os
import secrets
from pathlib import Path

from dispatcher.config.daemon import Config
from dispatcher.config.state import state_folder

log = logging.getLogger(__name__)


def local_key(config: Config) -> bytes:
    """With another key, the sessions that were saved before can't be found, and are emptied in time."""
    url, key = config.store.url.get_secret_value(), secrets.token_bytes(32)
    is_file = url.startswith("sqlite:///")
    path = Path(f"{url.removeprefix('sqlite:///')}.key") if is_file else state_folder() / "saving.key"
    try:
        if path.exists():
            return path.read_bytes()
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(key)
    except OSError as error:
        log.info("saved_sessions_end_with_daemon", extra={"reason": str(error)})
    return key
