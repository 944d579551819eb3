"""The users and keys that operators add to a running daemon. The store keeps them, beside the config's."""

import hmac
import secrets
import time
from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Struct

from dispatcher.config.auth import Key, Role
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.loop.journal import Journal

# In the store's metadata.
_USER = "user/"  # before the name; the value is an `Account`
_LAST_USES = "key-uses"  # Unix times, by the keys' ids
_SECRET = "salt-secret"


class StoredKey(Struct, frozen=True, omit_defaults=True):
    hash: str
    created_at: float
    label: str = ""
    expires_at: float | None = None
    names_users: bool = False


class Account(Struct, frozen=True, omit_defaults=True):
    role: Role = "user"  # of its stored keys
    settings: dict[str, Any] = {}  # fields of `TeamUser`, which win over the config's
    keys: tuple[StoredKey, ...] = ()


class Directory:
    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self.accounts = {
            key.removeprefix(_USER): msgspec.json.decode(value, type=Account)
            for key, value in stored.items()
            if key.startswith(_USER)
        }
        self.last_uses = msgspec.json.decode(stored.get(_LAST_USES, b"{}"), type=dict[str, float])
        self._secret = stored.get(_SECRET) or secrets.token_bytes(32)
        self._unsaved: dict[str, bytes | None] = {} if _SECRET in stored else {_SECRET: self._secret}
        self._has_new_uses = False
        self._by_hash = {key.hash: (name, key) for name, one in self.accounts.items() for key in one.keys}

    def key_with(self, hashed: str) -> Key | None:
        """Raises `Refused` if it has expired."""
        if hashed not in self._by_hash:
            return None
        name, key = self._by_hash[hashed]
        if key.expires_at is not None and time.time() >= key.expires_at:
            when = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(key.expires_at))
            raise Refused("unauthenticated", f"that API key expired at {when}; ask an operator for another")
        role = self.accounts[name].role
        return Key.model_construct(user=name, hash=hashed, role=role, names_users=key.names_users)

    def note_use(self, key_id: str) -> None:
        self.last_uses[key_id], self._has_new_uses = round(time.time(), 3), True

    def salt_for(self, holder: str, user: str) -> str:
        """`holder` has the key. One that names other users must not get the caches of their own keys."""
        return hmac.digest(self._secret, msgspec.json.encode((holder, user)), "sha256").hex()

    def keyed(self, secret: bytes) -> bytes:
        """A secret that takes both this one and the store's to know."""
        return hmac.digest(self._secret, secret, "sha256")

    def put(self, name: str, account: Account | None) -> None:
        for key in self.accounts.pop(name, Account()).keys:
            del self._by_hash[key.hash]
        if account is not None:
            self.accounts[name] = account
            self._by_hash |= {key.hash: (name, key) for key in account.keys}
        self._unsaved[_USER + name] = None if account is None else msgspec.json.encode(account)

    def save(self, journal: Journal) -> None:
        if self._has_new_uses:
            self._unsaved[_LAST_USES], self._has_new_uses = msgspec.json.encode(self.last_uses), False
        while self._unsaved:
            journal.save_metadata(*self._unsaved.popitem())
