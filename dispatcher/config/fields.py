"""Value types that the config files share. Each takes text, which is all that the loader hands over."""

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from dispatcher.common.textfile import NotText, decode
from dispatcher.config.tree import Mapping, Unquoted

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
_BYTES = {
    "B": 1,
    "kB": 10**3,
    "KB": 10**3,
    "MB": 10**6,
    "GB": 10**9,
    "TB": 10**12,
    "KiB": 2**10,
    "MiB": 2**20,
    "GiB": 2**30,
    "TiB": 2**40,
}
_DURATION = rf"^({NUMBER}) *({'|'.join(_MILLISECONDS)})?$"
_SIZE = rf"^({NUMBER}) *({'|'.join(_BYTES)})?$"
_LONGEST_DURATION = 100 * 365 * 86400.0
_LONGEST_NAME = 128
_NOT_IN_NAMES = ("Cc", "Cs", "Zl", "Zp")  # controls, lone surrogates, line and paragraph separators
_MAX_SECRET_BYTES = 2**16


class Invalid(ValueError):
    """For a validator that blames a key inside its value: `Invalid("cause; remedy", "keys", 2)`."""

    def __init__(self, message: str, *location: str | int) -> None:
        super().__init__(message)
        self.location = location


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _nothing_means_defaults(cls, settings: Any) -> Any:
        return {} if settings is None else settings


def blank_as_section(settings: Any, key: str) -> Any:
    """Read a bare `key:` as a section with nothing set. Only `key: null` then turns the section off."""
    if isinstance(settings, Mapping) and key in settings.blank:
        return {**settings, key: {}}
    return settings


def at_least(seconds: float, written: str) -> AfterValidator:
    """A lower bound for a `Duration`."""

    def check(value: float) -> float:
        if value < seconds:
            raise ValueError(f"is too short; make it at least {written}")
        return value

    return AfterValidator(check)


def parse_duration(value: Any) -> Any:
    """Seconds, from `100ms`, `2s`, `5m`, `1h`, `7d` or a bare number of seconds."""
    if isinstance(value, int | float):
        return value
    if not (isinstance(value, str) and (match := re.match(_DURATION, value.strip()))):
        raise ValueError("must be a duration, such as 100ms, 2s, 5m, 1h or 7d, or a number of seconds")
    return float(match[1]) * _MILLISECONDS[match[2]] / 1000 if match[2] else float(match[1])


def _parse_size(value: Any) -> Any:
    if isinstance(value, int):
        return value
    match = re.match(_SIZE, value.strip()) if isinstance(value, str) else None
    if not match or not math.isfinite(size := float(match[1]) * _BYTES[match[2] or "B"]):
        raise ValueError("must be a size, such as 512KiB, 16MiB or 1GB, or a number of bytes")
    return round(size)


def _parse_exponent(value: Any) -> Any:
    if isinstance(value, str) and "e" in value.lower() and re.fullmatch(NUMBER, value):
        return float(value)
    return value


def check_name(name: str, longest: int = _LONGEST_NAME) -> str:
    """The rule for users', networks' and agents' names. Raises `ValueError`."""
    if not 0 < len(name) <= longest:
        raise ValueError(f"a name must have 1 to {longest} characters")
    if not name.isprintable() and any(unicodedata.category(char) in _NOT_IN_NAMES for char in name):
        raise ValueError("a name can't hold control characters or line breaks; remove them")
    if name != name.strip():
        raise ValueError("a name can't start or end with a space; remove it")
    return name


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    directory: Path = (info.context or {}).get("directory", Path())
    return directory / os.path.expanduser(path)


def _check_file(path: Path, info: ValidationInfo) -> Path:
    if "\n" in str(path) or "-----BEGIN" in str(path):
        raise ValueError("must be a file's path, not its contents; save them to a file")
    path = _beside_config(path, info)
    if not os.path.isfile(path):
        raise ValueError(f"there is no file {path}; a relative path starts at the config file's directory")
    if not os.access(path, os.R_OK):
        raise ValueError(f"{path} can't be read; check its permissions")
    return path


def _resolve_secret(value: Any, info: ValidationInfo) -> Any:
    match value:
        case SecretStr():
            return value
        case str():
            return str(value)
        case {"env": str(name), **rest} if not rest:
            if not re.fullmatch(r"[A-Za-z_]\w*", name):
                raise Invalid("must be a variable's bare name, as in {env: MQTT_PASSWORD}", "env")
            if not (secret := os.environ.get(name)):
                raise Invalid(f"the environment variable {name} is unset or empty; set it", "env")
            return secret
        case {"file": str(name), **rest} if not rest:
            return _read_secret(_beside_config(Path(name), info))
    raise ValueError("must be text, {env: VARIABLE} or {file: PATH}")


def _read_secret(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_SECRET_BYTES + 1)
        secret = decode(data).rstrip("\n")
    except OSError as error:
        remedy = "a relative path starts at the config file's directory"
        raise Invalid(f"can't read {path} ({error.strerror}); {remedy}", "file") from None
    except NotText:
        raise Invalid(f"{path}: {NotText.cause}", "file") from None
    if not secret or len(data) > _MAX_SECRET_BYTES:
        raise Invalid(
            f"{path} is {'too long' if secret else 'empty'}; it should hold the secret alone", "file"
        )
    return secret


def _infer_types(value: Any) -> Any:
    """Type values that no field describes, as JSON would: `no` and `007` stay text."""
    if isinstance(value, dict):
        return {key: _infer_types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_infer_types(item) for item in value]
    if not isinstance(value, Unquoted):
        return value
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    if not re.fullmatch(NUMBER, value) or re.match(r"[-+]?0[0-9]", value) or math.isinf(float(value)):
        return str(value)
    return int(value) if value.lstrip("-+").isdigit() else float(value)


def _options(value: Any) -> Any:
    return {} if value is None else _infer_types(value)


class AlsoWritten:
    """Adds another way to write a value to its JSON Schema."""

    def __init__(self, *schemas: dict[str, Any]) -> None:
        self._schemas = schemas

    def __get_pydantic_json_schema__(self, core_schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(core_schema), *self._schemas]}


class _WithUnit:
    """Lets a number's JSON Schema accept text such as `100ms`."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern

    def __get_pydantic_json_schema__(self, core_schema: Any, handler: Any) -> dict[str, Any]:
        return {**handler(core_schema), "type": ["number", "string"], "pattern": self._pattern}


def _reference(key: str) -> dict[str, Any]:
    properties = {key: {"type": "string"}}
    return {"type": "object", "properties": properties, "required": [key], "additionalProperties": False}


Duration = Annotated[  # seconds
    float, Field(ge=0, le=_LONGEST_DURATION), BeforeValidator(parse_duration), _WithUnit(_DURATION)
]
Size = Annotated[int, Field(ge=1), BeforeValidator(_parse_size), _WithUnit(_SIZE)]  # bytes
Whole = Annotated[int, Field(ge=0, le=10**9), BeforeValidator(_parse_exponent)]
Count = Annotated[int, Field(ge=1, le=10**9), BeforeValidator(_parse_exponent)]
Tokens = Annotated[int, Field(ge=1, le=10**15), BeforeValidator(_parse_exponent)]
Name = Annotated[str, Field(min_length=1, max_length=_LONGEST_NAME), AfterValidator(check_name)]
File = Annotated[Path, AfterValidator(_check_file)]  # exists; relative to the config file
Secret = Annotated[
    SecretStr,
    BeforeValidator(_resolve_secret),
    AlsoWritten({"type": "number"}, _reference("env"), _reference("file")),
]
Options = Annotated[dict[str, Any], BeforeValidator(_options)]  # a plug-in's own settings
