"""Value types that the config files share."""

import re
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

_UNITS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}


def parse_duration(value: Any) -> Any:
    if isinstance(value, str) and (match := re.fullmatch(r"(.*?)\s*(ms|s|m|h|d)", value.strip())):
        return float(match[1]) * _UNITS[match[2]]
    return value


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Duration = Annotated[float, BeforeValidator(parse_duration), Field(ge=0)]  # seconds
Name = Annotated[str, Field(min_length=1, max_length=128)]
Secret = SecretStr
