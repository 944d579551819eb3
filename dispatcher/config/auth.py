"""The config's `auth` section."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from dispatcher.config.fields import Invalid, Name, Section

Role = Literal["user", "monitor", "operator"]


def _check_hash(text: str) -> str:
    if not re.fullmatch(r"sha256:[0-9a-f]{64}", text.lower()):
        raise ValueError(
            "must be `sha256:` and 64 hex digits, not the key itself; `dispatcher key` makes one"
        )
    return text.lower()


class Key(Section):
    """One API key."""

    user: Name = Field(description="Whose key it is.", examples=["ops"])
    hash: Annotated[str, AfterValidator(_check_hash)] = Field(
        description="`sha256:` and the key's hex digest, as `dispatcher key` prints it."
    )
    role: Role = Field(default="user", description="What the key may do.")
    names_users: bool = Field(
        default=False, description="Its model requests may name any user, as a chat front end's do."
    )


class Auth(Section):
    """With this section, HTTP requests need an API key."""

    make_operator_key: bool = Field(
        default=False, description="If no operator has a key, make one at the start and print it, once."
    )
    keys: list[Key] = Field(
        default=[], validate_default=True, description="Keys that count beside those of `dispatcher user`."
    )
    share_caches: bool = Field(
        default=False, description="Send vLLM and SGLang no salt for each user, so that all share one cache."
    )
    trust_broker: bool = Field(
        default=False,
        description="Serve users' MQTT requests too. The broker's ACL, not a key, then vouches for the user.",
    )

    @field_validator("keys", mode="before")
    @classmethod
    def _some_keys(cls, keys: Any, info: ValidationInfo) -> Any:
        if not keys and not info.data.get("make_operator_key"):
            raise ValueError("with no keys nobody gets in; add one from `dispatcher key`, or remove `auth`")
        return keys

    @field_validator("keys")
    @classmethod
    def _distinct_keys(cls, keys: list[Key]) -> list[Key]:
        first: dict[str, int] = {}
        for position, key in enumerate(keys):
            if (earlier := first.setdefault(key.hash, position)) != position:
                raise Invalid(f"is the same as keys[{earlier}]; make a key for each entry", position, "hash")
        return keys
