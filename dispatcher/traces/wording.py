"""Names, counts and lengths of time, as messages spell them."""

from collections.abc import Sequence


def quote(text: str) -> str:
    """Someone else's text, short and harmless enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], most: int = 30) -> str:
    return ", ".join(map(quote, names[:most])) + (", ..." if len(names) > most else "")


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def length(seconds: float) -> str:
    for unit, each in (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600)):
        if seconds >= 2 * each:
            return f"{figure(seconds / each)} {unit}"
    return f"{figure(seconds)} s"
