"""Writes config files and loads them."""

import pytest

from dispatcher.config.daemon import Config
from dispatcher.config.loader import ConfigError, load
from tests.support.programs import ROOT

EXAMPLE = ROOT / "config.example.yaml"

_UP_TO_USERS = """\
slot: 100ms
capacity: 2
networks:
  chat:
    capacity: 1
    users:
"""


def with_users(*users):
    """A config whose users start on line 7."""
    return _UP_TO_USERS + "".join(f"      {user}\n" for user in users)


MINIMAL = with_users("ops: {}")


def write(directory, text):
    path = directory / "config.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def load_text(directory, text):
    return load(write(directory, text), Config)


def problems_in(directory, text):
    """The lines of the error, without the file's name."""
    with pytest.raises(ConfigError) as caught:
        load_text(directory, text)
    return [line.removeprefix(f"{directory / 'config.yaml'}:") for line in str(caught.value).split("\n")]
