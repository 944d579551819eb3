"""Where a command keeps what must outlive it, if no config says."""

import os
from pathlib import Path


def state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "age-dispatcher"
