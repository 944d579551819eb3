"""`--engine URL`: a config made from what the engines say of themselves."""

import asyncio
import os
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from dispatcher.agent.backend import JobLost
from dispatcher.agent.discovery import DEFAULT_SLOTS, Found, discover
from dispatcher.agent.engines.errors import KeyRefused, Unusable
from dispatcher.cli.options import OneLine
from dispatcher.common.printable import printable
from dispatcher.config.engine import check_url, plain_name, root_of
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
        self._has_seen_several = False  # models at once
        self._spellings: dict[str, str] = {}  # of networks, by their plain names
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
            if isinstance(trouble, Unusable):
                raise OneLine(f"--engine {url}: {trouble}.")

    async def look(self) -> dict[str, Exception]:
        """Ask each engine again. Returns the trouble with those that didn't answer as one."""

        async def ask(url: str) -> Found | Exception:
            try:
                return await discover(url, self._key)
            except JobLost as trouble:
                return trouble

        answers = dict(zip(self.urls, await asyncio.gather(*map(ask, self.urls)), strict=True))
        self.found |= {url: answer for url, answer in answers.items() if isinstance(answer, Found)}
        self.troubles = {url: answer for url, answer in answers.items() if isinstance(answer, Exception)}
        return self.troubles

    def settings(self, kept: Collection[str] = ()) -> dict[str, Any]:
        """A config with a network for each model. `kept` names others, whose jobs wait for their engine."""
        engines: dict[str, list[dict[str, Any]]] = {name: [] for name in kept}
        for name, url, model in self._placed():
            found = self.found[url]
            engine: dict[str, Any] = {
                "url": url,
                "engine": found.kind,
                "model": model,
                "slots": _slots(found),
            }
            if aliases := sorted({_as_name(one) for one in (model, *found.aliases[model])} - {name}):
                engine["aliases"] = aliases
            if self._key_variable:
                engine["api_key"] = {"env": self._key_variable}
            engines.setdefault(name, []).append(engine)
        served = [name for name in engines if engines[name]]
        self._has_seen_several |= len(served) > 1
        # One model answers to any name. But an engine that has never answered may serve another, and so
        # may have one that has gone, and their requests must not go astray.
        is_alone = len(self.found) == len(self.urls) and not self._has_seen_several
        networks = {
            name: {
                "capacity": max(sum(one["slots"] for one in own), 1),
                "parallel": _PARALLEL,
                "default_user": {"weight": 1},
                **({"aliases": ["*"]} if is_alone and own else {}),
                "engines": own,
            }
            for name, own in engines.items()
        }
        capacity = max(sum(map(_slots, self.found.values())), 1)
        return {"slot": "100ms", "capacity": capacity, "policy": "priced", "networks": networks}

    def _placed(self) -> Iterator[tuple[str, str, str]]:
        """A network, an engine and its model. A model also serves the networks that its aliases name."""
        models = [(url, found, model) for url, found in self.found.items() for model in found.models]

        def network(found: Found, model: str) -> str:
            """Ollama ignores case, so the first spelling stays, whichever machine then loses the model."""
            name = network_name(model)
            return self._spellings.setdefault(plain_name(name), name) if found.kind == "ollama" else name

        networks = {network(found, model) for _, found, model in models}
        taken = set()
        for url, found, model in models:
            for name in (network(found, one) for one in (model, *found.aliases[model])):
                if name in networks and (name, url) not in taken:
                    taken.add((name, url))
                    yield name, url, model


def _slots(found: Found) -> int:
    return min(found.slots or DEFAULT_SLOTS, MOST_SLOTS)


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
