"""Keeps prompts with a `cache_salt` apart on engines that ignore it, as llama.cpp and Ollama do.

Such an engine would tell anyone how much of their prompt it had cached, and so whether another had sent the
same text. Once it has had a salted prompt, those figures go to no client. Only the scheduler has them.
"""

import math
from collections.abc import Mapping
from typing import Any

import msgspec

from dispatcher.core.entities import Offer
from dispatcher.protocol.messages import Report
from policies.engines.engine import Facts

_HONOUR_SALTS = ("vllm", "sglang")
_CACHED_SECONDS = 7 * 86400.0  # an idle engine keeps a prompt until it is restarted
_STEP_SECONDS = 3600.0  # so that the store needn't hear of every salted prompt

# llama.cpp picks the slot whose prompt is the most like the new one, so even its number tells.
_OF_LLAMACPP = ("timings", "prompt_progress", "tokens_cached", "id_slot", "__verbose")
_FIGURES = frozenset({"cached_tokens", *_OF_LLAMACPP, "prompt_eval_cached_count", "prompt_eval_duration"})
_HOLDERS = ("extra", "event", "message", "response")  # of a piece, an event or an answer
_SIGNS = [b"cache", *(name.encode() for name in _FIGURES if "cache" not in name)]


class Salts:
    def __init__(self) -> None:
        self.until: dict[str, float] = {}  # by model, since agents of any name or network may share an engine

    def note(self, engine: Facts | None, now: float) -> bool:
        """The engine is given a salted prompt. Returns whether `until` has changed."""
        if engine is None or engine.kind in _HONOUR_SALTS:
            return False
        if self.until.get(engine.model, -math.inf) >= now + _CACHED_SECONDS:
            return False
        self.until = {model: end for model, end in self.until.items() if end > now}
        self.until[engine.model] = now + _CACHED_SECONDS + _STEP_SECONDS
        return True

    def withholds(self, engine: Facts | None, now: float) -> bool:
        if engine is None or engine.kind in _HONOUR_SALTS:
            return False
        return now < self.until.get(engine.model, -math.inf)

    def screen(self, report: Report, offers: Mapping[int, Offer], now: float) -> None:
        """Take the figures out of all that the report holds for clients."""
        for held in report.jobs if self.until else ():
            if (offer := offers.get(held.offer)) and self.withholds(offer.facts, now):
                held.output, held.result = list(map(_screened, held.output)), _screened(held.result)


def _screened(encoded: msgspec.Raw) -> msgspec.Raw:
    text = bytes(encoded)
    if not any(sign in text for sign in _SIGNS):
        return encoded
    try:
        return msgspec.Raw(msgspec.json.encode(_without_figures(msgspec.json.decode(text))))
    except (msgspec.DecodeError, RecursionError):  # then no API's writer can read it either
        return encoded


def _without_figures(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_without_figures, value))
    if not isinstance(value, dict):
        return value
    kept = {name: inner for name, inner in value.items() if name not in _FIGURES}
    for name in kept.keys() & _HOLDERS:
        kept[name] = _without_figures(kept[name])
    if isinstance(usage := kept.get("usage"), dict):
        _count_as_uncached(usage)
    return kept


def _count_as_uncached(usage: dict[str, Any]) -> None:
    usage.pop("prompt_tokens_details", None)
    if "input_tokens_details" in usage:  # the Responses API requires it
        usage["input_tokens_details"] = {"cached_tokens": 0}
    for name in ("cache_read_input_tokens", "cache_creation_input_tokens"):
        tokens = usage.pop(name, None)
        if isinstance(tokens, int) and isinstance(usage.get("input_tokens"), int):
            usage["input_tokens"] += tokens
