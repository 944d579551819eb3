"""What each machine last served. It outlasts the machine's absence, and the daemon's own."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping

import msgspec
from msgspec import Struct

from dispatcher.protocol.messages import EngineFacts, OfferReport

_KEY = "seen/"  # in the store's metadata, before the machine's name; the value is a `_Stored`

Key = tuple[str, str, str]  # of an offer: its engine, its model, and the network that its config names


class Claim(Struct, frozen=True, omit_defaults=True):
    """One offer of a machine, and the network that it was given."""

    key: Key
    network: str
    aliases: tuple[str, ...] = ()
    facts: EngineFacts | None = None  # only its context, and what tells its weights from others

    @property
    def is_by_model(self) -> bool:
        """No config named its network."""
        return not self.key[2]


class _Stored(Struct, omit_defaults=True):
    claims: list[Claim] = []
    is_inside: bool = False
    parting: str = ""


class Seen(Struct):
    claims: dict[Key, Claim] = {}
    is_inside: bool = False  # it is an engine of the config
    parting: str = ""  # how and when it last went


def key_of(told: OfferReport) -> Key:
    return told.engine, told.model, told.network


class Memory:
    def __init__(self, stored: Mapping[str, bytes], engines: Collection[str]) -> None:
        """Of the machines that were engines of the config, only those in `engines` still are."""
        self.machines: dict[str, Seen] = {}
        self.on_change: Callable[[], None] = lambda: None
        self._by_network: defaultdict[str, dict[tuple[str, Key], Claim]] = defaultdict(dict)
        self._unsaved: set[str] = set()
        for key, value in sorted(stored.items()):
            if key.startswith(_KEY):
                name, one = key.removeprefix(_KEY), msgspec.json.decode(value, type=_Stored)
                for claim in one.claims:
                    self.claim(name, claim, one.is_inside)
                self.machines.setdefault(name, Seen(is_inside=one.is_inside)).parting = one.parting
        self._unsaved.clear()
        for name in [name for name, seen in self.machines.items() if seen.is_inside and name not in engines]:
            self.forget(name)

    @property
    def networks(self) -> Collection[str]:
        return self._by_network.keys()

    def claims_on(self, network: str, but: tuple[str, Key] | None = None) -> list[Claim]:
        return [claim for owner, claim in self._by_network.get(network, {}).items() if owner != but]

    def has_claims(self, machine: str) -> bool:
        return machine in self.machines and bool(self.machines[machine].claims)

    def claim_of(self, machine: str, key: Key) -> Claim | None:
        return self.machines[machine].claims.get(key) if machine in self.machines else None

    def claim(self, machine: str, claim: Claim, is_inside: bool) -> None:
        if claim != self.claim_of(machine, claim.key):
            self.drop(machine, claim.key)
            self.machines.setdefault(machine, Seen(is_inside=is_inside)).claims[claim.key] = claim
            self._by_network[claim.network][machine, claim.key] = claim
            self._changed(machine)

    def drop(self, machine: str, key: Key) -> None:
        if claim := self.claim_of(machine, key):
            del self.machines[machine].claims[key], self._by_network[claim.network][machine, key]
            if not self._by_network[claim.network]:
                del self._by_network[claim.network]
            self._changed(machine)

    def note_parting(self, machine: str, parting: str) -> None:
        self.machines.setdefault(machine, Seen()).parting = parting
        self._changed(machine)

    def forget(self, machine: str) -> None:
        if seen := self.machines.get(machine):
            for key in list(seen.claims):
                self.drop(machine, key)
            del self.machines[machine]
            self._changed(machine)

    def take_unsaved(self) -> Iterator[tuple[str, bytes | None]]:
        """Keys and values for the store's metadata."""
        while self._unsaved:
            seen = self.machines.get(name := self._unsaved.pop())
            stored = seen and _Stored(list(seen.claims.values()), seen.is_inside, seen.parting)
            yield _KEY + name, msgspec.json.encode(stored) if stored else None

    def _changed(self, machine: str) -> None:
        self._unsaved.add(machine)
        self.on_change()
