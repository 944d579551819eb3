"""An agent's offers as its reports tell of them, and which of them the daemon has yet to hear of."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from dispatcher.protocol.messages import LONGEST_TROUBLE, Mode, OfferReport, Report

ModeOf = Callable[[Any], Mode]  # given a job's payload

_FIRST_REST, _LONGEST_REST, _LONGEST_ASKED_REST = 0.25, 8.0, 60.0  # for a backend that is busy
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(slots=True)
class _Offer:
    described: OfferReport  # by its backend
    told: OfferReport  # to the daemon, which also hears of a rest or a withdrawal
    mode: ModeOf
    version: int  # in which `told` last changed
    next_rest: float = _FIRST_REST
    rest_reason: str = ""
    withdrawn: bool = False


class Offers:
    def __init__(self) -> None:
        self.version = 0
        self.known = 0  # the version that the daemon last said it has
        self.rest_ends = math.inf  # the first of them
        self._offers: dict[int, _Offer] = {}
        self._resting: dict[int, float] = {}  # until when

    def __contains__(self, offer: int) -> bool:
        return offer in self._offers

    def __len__(self) -> int:
        return len(self._offers)

    def describe(self, described: OfferReport, mode: ModeOf) -> None:
        if offer := self._offers.get(described.id):
            offer.described = described
            self._tell(offer)
        else:
            self.version += 1
            self._offers[described.id] = _Offer(described, described, mode, self.version)

    def has_disk(self, number: int) -> bool:
        facts = self._offers[number].described.facts
        return bool(facts and facts.disk)

    def withdraw(self, number: int) -> None:
        self._offers[number].withdrawn = True
        self._tell(self._offers[number])

    def remove(self, number: int) -> None:
        del self._offers[number]
        self._resting.pop(number, None)
        self.version += 1

    def rest(self, number: int, reason: str, asked: float | None, now: float) -> None:
        """Its backend was too busy for a job. Each rest is longer than the last, until it has `served`."""
        if number not in self._resting:
            offer = self._offers[number]
            self._resting[number] = now + max(offer.next_rest, min(asked or 0.0, _LONGEST_ASKED_REST))
            self.rest_ends = min(self._resting.values())
            offer.next_rest, offer.rest_reason = min(2 * offer.next_rest, _LONGEST_REST), reason
            self._tell(offer)

    def served(self, number: int) -> None:
        self._offers[number].next_rest = _FIRST_REST

    def end_rests(self, now: float) -> None:
        for number in [number for number, end in self._resting.items() if end <= now]:
            del self._resting[number]
            self._tell(self._offers[number])
        self.rest_ends = min(self._resting.values(), default=math.inf)

    def takes_jobs(self, number: int) -> bool:
        return number in self._offers and not self._offers[number].told.trouble

    def is_withdrawn(self, number: int) -> bool:
        return self._offers[number].withdrawn

    def mode(self, number: int, payload: Any) -> Mode:
        return self._offers[number].mode(payload)

    def has_free_slot(self, number: int, running: list[int]) -> bool:
        """`running` has the offer of each job that runs. Those on one engine share its slots."""
        told = self._offers[number].told
        return (
            len(running) < told.slots
            or sum(map(running.count, self._sharing(told, set(running)))) < told.slots
        )

    def add_news(self, report: Report) -> None:
        if self.known != self.version:
            since = report.since = min(self.known, self.version)
            report.offers = [offer.told for offer in self._offers.values() if offer.version > since]
            report.unchanged = [number for number, offer in self._offers.items() if offer.version <= since]

    def _sharing(self, told: OfferReport, numbers: Iterable[int]) -> list[int]:
        if not (told.engine or told.machine):
            return [told.id]
        others = (self._offers[number].told for number in numbers)
        return [one.id for one in others if (one.engine, one.machine) == (told.engine, told.machine)]

    def _tell(self, offer: _Offer) -> None:
        told = offer.described
        if offer.withdrawn:
            told = replace(told, trouble="it is being withdrawn")
        elif told.id in self._resting and not told.trouble:
            told = replace(told, trouble=sendable(f"it is too busy: {offer.rest_reason}", LONGEST_TROUBLE))
        if told != offer.told:
            self.version += 1
            offer.told, offer.version = told, self.version


def sendable(text: str, longest: int = 256) -> str:
    """One name that is too long, or isn't one line of text, would make the daemon refuse every report."""
    return _NOT_TEXT.sub(" ", text[:longest])
