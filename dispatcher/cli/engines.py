"""`--engine URL`, for the daemon, `init` and `join`."""

import asyncio
import logging
import os
from collections.abc import Sequence
from typing import Any

from dispatcher.agent.backend import JobLost
from dispatcher.agent.engines.errors import KeyRefused, NotJson, Unusable
from dispatcher.agent.watcher import server_for
from dispatcher.cli.options import OneLine
from dispatcher.config.engine import AttachedEngine, check_url, root_of
from dispatcher.config.resolved import hide_password


class Engines:
    """The engines on the command line."""

    def __init__(self, urls: Sequence[str], key_variable: str | None) -> None:
        key = None if key_variable is None else os.environ.get(key_variable)
        if key_variable is not None and not urls:
            raise OneLine("--engine-key-env goes with --engine, so that the key is sent to nothing else.")
        if key_variable is not None and not key:
            # People give the key itself here by mistake, so the name isn't repeated.
            raise OneLine("the variable that --engine-key-env names is unset or empty; export it first.")
        if key and not (key.isascii() and key.isprintable()):
            raise OneLine(f"${key_variable} holds a line break or other character that no API key has.")
        self._key_variable = key_variable
        self._urls = list({root_of(url).partition("://")[2]: url for url in map(_checked, urls)}.values())
        self.attached = [AttachedEngine.model_validate(entry) for entry in self.entries()]

    def entries(self, with_passwords: bool = True) -> list[Any]:
        """As a config's `engines` lists them."""
        urls = self._urls if with_passwords else list(map(root_of, self._urls))
        return (
            [{"url": url, "api_key": {"env": self._key_variable}} for url in urls]
            if self._key_variable
            else urls
        )

    def meet(self) -> list[list[str]]:
        """Each engine's models, or none if it is down. Raises `OneLine` where waiting is of no use."""

        async def look_at_all() -> list[tuple[JobLost | None, list[str]]]:
            return await asyncio.gather(*map(_look, self.attached))

        logging.disable(logging.WARNING)  # what is wrong is said below, or by the agent once it runs
        try:
            found = asyncio.run(look_at_all())
        finally:
            logging.disable(logging.NOTSET)
        for engine, (trouble, _) in zip(self.attached, found, strict=True):
            if isinstance(trouble, KeyRefused):
                variable = self._key_variable
                remedy = f"check ${variable}" if variable else "name its variable with --engine-key-env"
                raise OneLine(f"--engine {root_of(engine.url)}: {trouble}; {remedy}.")
            if isinstance(trouble, NotJson):
                raise OneLine(f"--engine {root_of(engine.url)}: it is no LLM engine: {trouble}.")
            if isinstance(trouble, Unusable):
                raise OneLine(f"--engine {root_of(engine.url)}: {trouble}.")
        return [models for _, models in found]


async def _look(engine: AttachedEngine) -> tuple[JobLost | None, list[str]]:
    server = server_for(engine)
    try:
        await server.refresh()
        return server.trouble, list(server.models)
    finally:
        await server.close()


def _checked(url: str) -> str:
    url = url if "://" in url else f"http://{url}"
    try:
        return check_url(url)
    except ValueError as error:
        raise OneLine(f"--engine {hide_password(url)}: {error}.") from None
