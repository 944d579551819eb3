"""Parameters in a URL's query."""

import difflib
import math
import time
from datetime import UTC, datetime

from aiohttp import web

from dispatcher.config.fields import parse_duration
from dispatcher.core.jobs.refusal import Refused

_MOST_PARAMETERS = 32  # that are compared with the known ones
_LONGEST_DURATION = 100 * 365 * 86400


def refuse_near_misses(request: web.Request, *known: str) -> None:
    """A misspelt parameter would be ignored in silence. Others pass, since proxies add their own."""
    for name in list(dict.fromkeys(request.query))[:_MOST_PARAMETERS]:
        if name not in known and (meant := difflib.get_close_matches(name[:40].lower(), known, 1, 0.7)):
            raise Refused(
                "invalid_request", f"there is no parameter `{name[:40]}`; did you mean `{meant[0]}`?"
            )


def number(request: web.Request, name: str, default: float, most: float) -> float:
    if name not in request.query:
        return default
    try:
        value = float(request.query[name])
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise Refused("invalid_request", f"`{name}` must be a number from 0 to {most}")
    return value


def duration(request: web.Request, name: str) -> float | None:
    if name not in request.query:
        return None
    if (seconds := _seconds(request.query[name])) is None:
        raise Refused("invalid_request", f"`{name}` must be a duration, such as 500ms, 10s or 5m")
    return seconds


def moment(request: web.Request, name: str) -> float | None:
    """Unix time, from how long ago it was or from a date."""
    if (text := request.query.get(name)) is None:
        return None
    if not text.isdigit() and (seconds := _seconds(text)) is not None:  # a bare number could be either
        return time.time() - seconds
    try:
        date = datetime.fromisoformat(text)
    except ValueError:
        examples = "such as 24h or 7d, or a date, such as 2026-03-01 or 2026-03-01T09:30+01:00"
        raise Refused("invalid_request", f"`{name}` must be how long ago, {examples}") from None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def words(request: web.Request, name: str, known: tuple[str, ...]) -> list[str]:
    """A parameter that may be repeated, or hold several words with commas between them."""
    given = [word.strip() for value in request.query.getall(name, ()) for word in value.split(",")]
    if not set(given) <= set(known):
        raise Refused("invalid_request", f"`{name}` must be among {', '.join(known)}")
    return list(dict.fromkeys(given))


def _seconds(text: str) -> float | None:
    try:
        seconds = float(parse_duration(text))
    except ValueError:
        return None
    return seconds if 0 <= seconds <= _LONGEST_DURATION else None
