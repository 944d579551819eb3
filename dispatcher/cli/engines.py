"""`--engine URL`: a config made from what the engines say of themselves."""

import asyncio
import os
from collections.abc import Collection, Sequence
from typing import Any

from dispatcher.agent.dialects.discovery import (
    DEFAULT_SLOTS,
    EngineDown,
    Found,
    KeyRefused,
    NoEngine,
    discover,
)
from dispatcher.cli.options import OneLine
from dispatcher.common.printable import printable
from dispatcher.config.engine import check_url, root_of
from dispatcher.config.resolved import hide_password
from dispatcher.protocol.messages import MOST_SLOTS

_PARALLEL = 10_000  # as many as `limits.connections` lets in
_LONGEST_NAME = 128


class Engines:
    """The engines on the command line, and what each served when it last answered."""

    def __init__(self, urls: Sequence[str], key_variable: str | None) -> None:
        self.urls = list(dict.fromkeys(map(_checked, urls)))
        self.found: dict[str, Found] = {}
        self.troubles: dict[str, Exception] = {}
        self._key_variable = key_variable
        self._key = None if key_variable is None else os.environ.get(key_variable)
        if key_variable is not None and not self._key:
            # People give the key itself here by mistake, so the name isn't repeated.
            raise OneLine("the variable that --engine-key-env names is unset or empty; export it first.")
        if self._key and not (self._key.isascii() and self._key.isprintable()):
            raise OneLine(f"${key_variable} holds a line break or other character that no API key has.")

    def meet(self) -> None:
        """Raises `OneLine` for an address at which waiting is of no use."""
        for url, trouble in asyncio.run(self.look()).items():
            if isinstance(trouble, KeyRefused):
                remedy = (
                    f"check ${self._key_variable}" if self._key else "name its variable with --engine-key-env"
                )
                raise OneLine(f"--engine {url}: {trouble}; {remedy}.")
            if isinstance(trouble, NoEngine):
                raise OneLine(f"--engine {url}: {trouble}.")

    async def look(self) -> dict[str, Exception]:
        """Ask each engine again. Returns the trouble with those that didn't answer as one."""

        async def ask(url: str) -> Found | Exception:
            try:
                return await discover(url, self._key)
            except (EngineDown, NoEngine) as trouble:
                return trouble

        answers = dict(zip(self.urls, await asyncio.gather(*map(ask, self.urls)), strict=True))
        self.found |= {url: answer for url, answer in answers.items() if isinstance(answer, Found)}
        self.troubles = {url: answer for url, answer in answers.items() if isinstance(answer, Exception)}
        return self.troubles

    def settings(self, kept: Collection[str] = ()) -> dict[str, Any]:
        """A config with a network for each model. `kept` names others, whose jobs wait for their engine."""
        networks: dict[str, Any] = {name: {"capacity": 1, "engines": []} for name in kept}
        capacity = 0
        for url, found in self.found.items():
            slots = min(found.slots or DEFAULT_SLOTS, MOST_SLOTS)
            capacity += slots
            for model in found.models:
                engine = {"url": url, "engine": found.kind, "model": model, "slots": slots}
                if self._key_variable:
                    engine["api_key"] = {"env": self._key_variable}
                network = networks.setdefault(network_name(model), {"capacity": 1, "engines": []})
                network["engines"].append(engine)
                network["capacity"] = sum(one["slots"] for one in network["engines"])
        # An engine that has never answered may serve another model, whose requests must not go astray.
        all_known = len(self.found) == len(self.urls)
        served = [name for name, network in networks.items() if network["engines"] and all_known]
        taken = set(networks)
        for name, network in networks.items():
            # A server with one model answers to any name, and Ollama to a name without `:latest`.
            others = [name.removesuffix(":latest"), *(_as_name(one["model"]) for one in network["engines"])]
            aliases = ["*"] if served == [name] else sorted(set(others) - taken - {""})
            taken |= set(aliases)
            networks[name] = {
                "capacity": network["capacity"],
                "parallel": _PARALLEL,
                "default_user": {"weight": 1},
                **({"aliases": aliases} if aliases else {}),
                "engines": network["engines"],
            }
        return {"slot": "100ms", "capacity": max(capacity, 1), "policy": "priced", "networks": networks}


def _checked(url: str) -> str:
    try:
        return root_of(check_url(url if "://" in url else f"http://{url}"))
    except ValueError as error:
        cause = str(error).replace("api_key", "--engine-key-env")
        raise OneLine(f"--engine {hide_password(url) if '://' in url else url}: {cause}.") from None


def network_name(model: str) -> str:
    """llama-server's id for a model is its file's whole path, unless it was given an alias."""
    return _as_name(model.rpartition("/")[2] if model.endswith(".gguf") else model)


def _as_name(model: str) -> str:
    return printable(model)[-_LONGEST_NAME:].strip() or "model"
