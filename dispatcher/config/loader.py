"""Reads a config file into a validated model, or says everything that is wrong with it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dispatcher.common.textfile import decode
from dispatcher.config import tree, wording
from dispatcher.config.errors import ConfigError, Location, Problem
from dispatcher.config.fields import Invalid

__all__ = ["ConfigError", "Document", "load"]

_Model = TypeVar("_Model", bound=BaseModel)

_MAX_BYTES = 64 * 2**20


def load(path: Path, model: type[_Model]) -> _Model:
    """Raises `ConfigError`."""
    return Document.read(path).validate(model)


@dataclass(frozen=True)
class Document:
    """A parsed file. Checks that need more than the model use it to name a line."""

    path: Path
    settings: tree.Mapping
    _problems: list[Problem]

    @classmethod
    def read(cls, path: Path) -> Self:
        root, problems = tree.parse(path, _read_text(path))
        if root is None:
            raise _unusable(path, "the file has no settings; `dispatcher init` writes a starting config")
        if not isinstance(root, tree.Mapping):
            raise ConfigError(path, [Problem(1, (), "this is not a config; expected `key: value` lines")])
        return cls(path, root, problems)

    def validate(self, model: type[_Model]) -> _Model:
        try:
            config = model.model_validate(self.settings, context={"directory": self.path.absolute().parent})
        except ValidationError as error:
            problems = [self._problem(details, model) for details in error.errors(include_url=False)]
            raise ConfigError(self.path, self._problems + problems) from None
        if self._problems:
            raise ConfigError(self.path, self._problems)
        return config

    def error(self, location: Location, message: str) -> ConfigError:
        return ConfigError(self.path, [Problem(self._find(location)[0], location, message)])

    def _problem(self, details: ErrorDetails, model: type[BaseModel]) -> Problem:
        location = details["loc"]
        if isinstance(cause := details.get("ctx", {}).get("error"), Invalid):
            location += cause.location
        line, found = self._find(location)
        if details["type"] == "missing":
            found += location[-1:]
        elif details["type"] == "extra_forbidden":
            # `{password:hunter2}` is one long key, whose end must not be repeated.
            found = (*found[:-1], re.sub(r"(?s)(?<=\w[:= ]).+", "...", str(found[-1])))
        return Problem(line, found, wording.describe(details, model))

    def _find(self, location: Location) -> tuple[int, Location]:
        """The line of a location, and the parts of it that are in the file: pydantic adds its own."""
        node: Any = self.settings
        line = min(node.lines.values(), default=1)
        found = []
        for part in location:
            in_mapping = isinstance(node, tree.Mapping) and part in node
            if in_mapping or (isinstance(node, tree.Sequence) and part in range(len(node))):
                line, node = node.lines[part], node[part]
                found.append(part)
        return line, tuple(found)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise _unusable(path, "no such file; check the path, or write one with `dispatcher init`") from None
    except IsADirectoryError:
        raise _unusable(path, "this is a directory; name the YAML file in it") from None
    except OSError as error:
        raise _unusable(path, f"can't be read ({error.strerror}); check its path and permissions") from None
    if len(data) > _MAX_BYTES:
        raise _unusable(path, f"larger than {_MAX_BYTES >> 20} MiB; check that this is the config file")
    # Bytes of some code page do no harm in a comment. The parser refuses them anywhere else.
    return decode(data, errors="replace")


def _unusable(path: Path, message: str) -> ConfigError:
    return ConfigError(path, [Problem(None, (), message)])
