"""Finds a backend by name, loads that one alone, and checks its options."""

import pkgutil
from importlib.metadata import entry_points

from pydantic import create_model

from dispatcher.agent.backend import Backend
from dispatcher.config.agent import AgentConfig, BackendSettings
from dispatcher.config.loader import Document

_GROUP = "age_dispatcher.backends"
_BUILT_IN = {
    "simulated": "dispatcher.agent.backends.simulated:Simulated",
    "process": "dispatcher.agent.backends.process:Process",
    "llamacpp": "dispatcher.agent.backends.llm:LlamaCpp",
    "openai": "dispatcher.agent.backends.llm:OpenAI",
}


def validate(document: Document) -> AgentConfig:
    """An agent's config, with its backend's own options checked too. Raises `ConfigError`."""
    written = document.settings.get("backend")
    name = written.get("name") if isinstance(written, dict) else written
    if not isinstance(name, str):
        return document.validate(AgentConfig)
    try:
        backend = _find(name)
    except ValueError as error:
        raise document.error(("backend", "name"), str(error)) from None
    settings = create_model("BackendSettings", __base__=(BackendSettings, backend.Options))
    return document.validate(create_model("AgentConfig", __base__=AgentConfig, backend=(settings, ...)))


def create_backend(config: AgentConfig) -> Backend:
    """Raises `ValueError` if the backend can't run here."""
    assert config.backend is not None
    backend, settings = _find(config.backend.name), config.backend
    if settings.model_extra is None:  # `validate` has given the options their types
        return backend(settings, config.slots)
    return backend(backend.Options.model_validate(settings.model_extra), config.slots)


def built_in_backends() -> dict[str, type[Backend]]:
    """Loads them all, which a running agent never does."""
    return {name: _find(name) for name in _BUILT_IN}


def _find(name: str) -> type[Backend]:
    if name in _BUILT_IN:
        built_in: type[Backend] = pkgutil.resolve_name(_BUILT_IN[name])
        return built_in
    plugins = entry_points(group=_GROUP)
    if name not in plugins.names:
        known = ", ".join([*_BUILT_IN, *sorted(plugins.names)])
        raise ValueError(f"there is no backend {name!r}; choose one of {known}, or install its package")
    try:
        plugin = plugins[name].load()
    except Exception as error:
        raise ValueError(f"the backend {name!r} can't be loaded ({error!r}); reinstall its package") from None
    if not (isinstance(plugin, type) and issubclass(plugin, Backend)):
        raise ValueError(f"{plugins[name].value} is not a subclass of Backend; fix its package's entry point")
    return plugin
