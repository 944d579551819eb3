"""The machines that were invited or have joined, and who may come in as one of them."""

import hmac
import logging
import time
from collections.abc import Callable, Mapping

import msgspec
from msgspec import Struct

from dispatcher.api.rate import RateLimiter
from dispatcher.common.throttle import LogThrottle
from dispatcher.config.keys import hash_key, new_key
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.loop.journal import Journal
from dispatcher.protocol.joining import Admission, id_of

log = logging.getLogger(__name__)

_KEY = "machine/"  # in the store's metadata, before the name; the value is a `Machine`
_WRITE_SECONDS = 5.0
_REFUSALS_PER_SECOND, _REFUSALS_AT_ONCE = 1.0, 10  # for each address
_ASK_AGAIN = "ask an operator to run `dispatcher invite` again"


class Invitation(Struct, frozen=True, omit_defaults=True):
    token: str  # its hash
    expires_at: float  # Unix time
    models: tuple[str, ...] = ()
    used: bool = False  # it is kept, so that a second use can be told so


class Machine(Struct, frozen=True, omit_defaults=True):
    invitation: Invitation | None = None
    credential: str | None = None  # its hash
    models: tuple[str, ...] = ()  # the names or patterns that it may serve; none: any


class Roster:
    def __init__(self, stored: Mapping[str, bytes], journal: Journal) -> None:
        self.machines = {
            key.removeprefix(_KEY): msgspec.json.decode(value, type=Machine)
            for key, value in stored.items()
            if key.startswith(_KEY)
        }
        self.on_revoked: Callable[[str], None] = lambda name: None  # its credential no longer counts
        self._journal = journal
        self._refusals = RateLimiter()
        self._throttle = LogThrottle()

    def has_joined(self, name: str) -> bool:
        return name in self.machines and self.machines[name].credential is not None

    async def invite(self, name: str, models: tuple[str, ...], expires_at: float) -> str:
        """Give the token. It replaces any earlier one, but a credential counts until the token is used."""
        token = new_key("dsi")
        invitation = Invitation(hash_key(token), expires_at, models)
        await self._change(name, msgspec.structs.replace(self._get(name), invitation=invitation))
        log.info("machine_invited", extra={"machine": name})
        return token

    async def admit(self, token: str, address: str) -> Admission:
        hashed = hash_key(token.strip())
        name, invitation = self._invitation(lambda known: hmac.compare_digest(known, hashed), address)
        credential = new_key("dsm")
        used = msgspec.structs.replace(invitation, used=True)
        was_member = self.has_joined(name)
        await self._change(name, Machine(used, hash_key(credential), invitation.models))
        if was_member:
            self.on_revoked(name)
        log.info("machine_joined", extra={"machine": name, "address": address})
        return Admission(name, credential)

    def remove(self, name: str) -> None:
        self._save(name, None)
        self.on_revoked(name)
        log.info("machine_removed", extra={"machine": name})

    def secret_with_id(self, wanted: str, address: str) -> str:
        """The hash of a credential, or of a token that can still be used."""
        for machine in self.machines.values():
            if machine.credential and id_of(machine.credential) == wanted:
                return machine.credential
        return self._invitation(lambda known: id_of(known) == wanted, address)[1].token

    def log_in(self, name: str, credential: str, address: str) -> None:
        if not hmac.compare_digest(self._get(name).credential or "", hash_key(credential)):
            raise self._refusal("no machine has that name and credential", address)

    def _get(self, name: str) -> Machine:
        return self.machines.get(name) or Machine()

    def _invitation(self, matches: Callable[[str], bool], address: str) -> tuple[str, Invitation]:
        for name, machine in self.machines.items():
            if (invitation := machine.invitation) and matches(invitation.token):
                if invitation.used:
                    raise self._refusal(
                        f"that token has been used, and works only once; {_ASK_AGAIN}", address
                    )
                if time.time() >= invitation.expires_at:
                    raise self._refusal(f"that token has expired; {_ASK_AGAIN}", address)
                return name, invitation
        cause = "it is mistyped, was replaced, or its machine has been removed"
        raise self._refusal(f"that token or credential isn't known: {cause}; {_ASK_AGAIN}", address)

    def _refusal(self, message: str, address: str) -> Refused:
        """Only refusals are counted, so that a stranger behind the same proxy can't lock machines out."""
        if self._throttle.allows(message):
            log.warning("machine_refused", extra={"address": address, "reason": message})
        if wait := self._refusals.wait(("machine", address), _REFUSALS_PER_SECOND, _REFUSALS_AT_ONCE):
            return Refused("rate_limited", "too many wrong tokens or credentials from this address", wait)
        return Refused("unauthenticated", message)

    async def _change(self, name: str, machine: Machine) -> None:
        """A secret is given out only once its hash is durable. Otherwise all stays as it was."""
        before = self.machines.get(name)
        self._save(name, machine)
        if not await self._journal.flush(_WRITE_SECONDS):
            if self.machines.get(name) is machine:
                self._save(name, before)
            raise Refused("unavailable", "the store can't be written just now", 1.0)

    def _save(self, name: str, machine: Machine | None) -> None:
        if machine is None:
            self.machines.pop(name, None)
        else:
            self.machines[name] = machine
        self._journal.save_metadata(_KEY + name, None if machine is None else msgspec.json.encode(machine))
