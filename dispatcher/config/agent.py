"""An agent's config file."""

import socket
from typing import Any, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from dispatcher.config.fields import Count, Duration, Invalid, Name, Section
from dispatcher.config.log import Log
from dispatcher.config.mqtt import Mqtt
from dispatcher.config.network import Engines


class BackendSettings(Section):
    """A backend's name, and its own options, which `dispatcher.agent.registry` checks."""

    model_config = ConfigDict(extra="allow")

    name: Name = Field(description="simulated, process, llamacpp, openai or a plug-in.", examples=["process"])


class AgentConfig(Section):
    name: Name = Field(
        default_factory=socket.gethostname,
        description="Its name in topics, and its login if `mqtt` has only a password. Default: the host's.",
    )
    engines: Engines = Field(default=[], description="LLM engines, all of whose models it serves.")
    network: Name = Field(
        "", description="In place of `engines`: the daemon's network that it serves.", examples=["chat"]
    )
    slots: Count = Field(1, le=65536, description="How many jobs it runs at once.")
    machine: Name | None = Field(
        None, description="Agents that give one name here share one pool of `slots`, whatever their networks."
    )
    mqtt: Mqtt = Field(description="The daemon's broker.", examples=[{"url": "mqtt://127.0.0.1:1883"}])
    backend: BackendSettings | None = Field(
        None,
        description="What runs the jobs: a name, or a mapping with `name` and options.",
        examples=["simulated"],
    )
    grace: Duration = Field(5.0, description="On SIGTERM, how long jobs that can't move may go on running.")
    log: Log = Log()

    @model_validator(mode="before")
    @classmethod
    def _log_in_by_name(cls, settings: Any) -> Any:
        mqtt = settings.get("mqtt") if isinstance(settings, dict) else None
        if not isinstance(mqtt, dict) or mqtt.get("username") or not mqtt.get("password"):
            return settings
        if "@" in str(mqtt.get("url")):
            return settings
        name = settings.get("name")
        return {
            **settings,
            "mqtt": {**mqtt, "username": name if isinstance(name, str) else socket.gethostname()},
        }

    @field_validator("backend", mode="before")
    @classmethod
    def _name_alone(cls, backend: Any) -> Any:
        return {"name": backend} if isinstance(backend, str) else backend

    @model_validator(mode="after")
    def _needs_a_broker(self) -> Self:
        if self.mqtt.url is None:
            raise Invalid("needs `url`; give the same broker as the daemon's mqtt.url", "mqtt")
        return self

    @model_validator(mode="after")
    def _serves_engines_or_a_network(self) -> Self:
        for key in ("network", "backend", "slots", "machine") if self.engines else ():
            if key in self.model_fields_set:
                raise Invalid("is for one backend, and doesn't go with `engines`; remove one of the two", key)
        for key, example in {} if self.engines else {"backend": "simulated", "network": "chat"}.items():
            if not getattr(self, key):
                raise ValueError(f"{key}: is required; add it, as in `{key}: {example}`, or list `engines`")
        return self
