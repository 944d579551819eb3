"""How to reach an LLM engine: from an agent's config, or from the daemon's own."""

from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from dispatcher.config.fields import Count, Duration, Name, Secret, Section
from dispatcher.protocol.messages import MOST_SLOTS

Kind = Literal["llamacpp", "vllm", "sglang", "ollama", "other"]


def check_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or parts.query:
        raise ValueError("must be the engine's address, such as http://127.0.0.1:8081")
    return url


def root_of(url: str) -> str:
    """People give an engine's address with or without the `/v1` that clients need. It keeps no password."""
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/").removesuffix("/v1")


def plain_name(model: str) -> str:
    """Ollama ignores case, and takes a name with no tag for `:latest`."""
    return model.casefold().removesuffix(":latest")


class EngineOptions(Section):
    url: Annotated[str, AfterValidator(check_url)]
    api_key: Secret | None = None
    resume: bool = True  # false: every job runs to its end
    media_urls: bool = False  # whether requests may have the engine fetch http(s) addresses
    timeout: Annotated[Duration, Field(gt=0)] = 600.0  # without a token, after which a job moves
    context_tokens: Count | None = None  # this and the next are for an engine that doesn't tell
    memory_tokens: Count | None = None
    largest_context: Count | None = None  # that Ollama's `num_ctx` may ask for; left out: the model's own
    model: str | None = None  # the engine's name for it; left out: the only one that it lists


class AttachedEngine(EngineOptions):
    """One of a config's `engines`."""

    engine: Kind | None = Field(default=None, description="Left out: found by asking it.")
    slots: Count | None = Field(
        default=None,
        le=MOST_SLOTS,
        description="The most jobs at once. Left out: its own figure, or learned.",
    )
    aliases: tuple[Name, ...] = Field(
        default=(), description="The engine's other names for the model. They reach it, but aren't listed."
    )

    @model_validator(mode="before")
    @classmethod
    def _url_alone(cls, settings: Any) -> Any:
        return {"url": settings} if isinstance(settings, str) else settings

    @property
    def address(self) -> str:
        return root_of(self.url).partition("://")[2]

    @property
    def agent_name(self) -> str:
        """Inside the daemon, each engine has an agent of its own."""
        return self.address[-79:]
