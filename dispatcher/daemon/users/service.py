"""What operators do with users and keys."""

import logging
import time
from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec.structs import replace

from dispatcher.api.port import NewKey
from dispatcher.config.auth import Key, Role
from dispatcher.config.keys import hash_key, id_of_key, new_key
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.machines.networks import Networks
from dispatcher.daemon.users.directory import Account, Directory, StoredKey
from dispatcher.daemon.users.quotas import Quotas
from dispatcher.model_apis.request import failure_result

log = logging.getLogger(__name__)

_WRITE_SECONDS = 5.0
_FIRST_OPERATOR = "operator"
_SETTINGS = {"weight", "at_once", "per_minute", "daily_tokens", "past_budget"}


class UserService:
    def __init__(self, directory: Directory, quotas: Quotas, networks: Networks, driver: Driver) -> None:
        self._directory = directory
        self._quotas = quotas
        self._networks = networks
        self._driver = driver

    def listed(self) -> list[dict[str, Any]]:
        names = {*self._directory.accounts, *self._networks.written.users}
        return [self.described(name) for name in sorted(names | {key.user for key in self._config_keys()})]

    def described(self, name: str) -> dict[str, Any]:
        account, written = self._account(name), self._networks.written
        settings = written.limits_of(name).model_dump(include=_SETTINGS)
        return {
            "name": name,
            "role": account.role,
            **settings,
            **account.settings,
            "tokens_today": round(self._quotas.spent_today(name)),
            "keys": list(self._described_keys(name, account)),
        }

    async def add(
        self, name: str, role: Role | None, settings: dict[str, Any], key: NewKey | None
    ) -> str | None:
        if self._is_known(name):
            raise Refused("conflict", f"there is a user {name!r} already; change that one, or give it a key")
        account = _changed(Account(), role, settings)
        if key is not None:
            return await self._issue(name, account, key)
        await self._change(name, account)
        return None

    async def change(self, name: str, role: Role | None, settings: dict[str, Any]) -> None:
        """A setting that is None goes back to the config's."""
        self._require(name)
        if role and any(key.user == name and key.role != role for key in self._config_keys()):
            raise Refused(
                "conflict", f"the config gives a key of {name!r} another role; change it there first"
            )
        await self._change(name, _changed(self._account(name), role, settings))

    async def remove(self, name: str) -> None:
        self._require(name)
        if name not in self._directory.accounts or any(key.user == name for key in self._config_keys()):
            raise Refused("conflict", f"the config names {name!r}; remove it there, and reload")
        await self._change(name, None)

    async def add_key(self, name: str, key: NewKey) -> str:
        self._require(name)
        return await self._issue(name, self._account(name), key)

    async def revoke(self, key_id: str) -> str:
        """Gives the name of its user."""
        for name, account in self._directory.accounts.items():
            kept = tuple(key for key in account.keys if id_of_key(key.hash) != key_id)
            if kept != account.keys:
                await self._change(name, replace(account, keys=kept))
                return name
        if any(id_of_key(key.hash) == key_id for key in self._config_keys()):
            raise Refused("conflict", "that key is in the config; remove it there, and reload")
        raise Refused("not_found", "no key has that id; `dispatcher user list` gives the ids")

    async def first_key(self) -> str | None:
        """An operator's key, if the config asks for one and there is none."""
        auth = self._networks.written.auth
        if not (auth and auth.make_operator_key) or self._has_lasting_operator(self._directory.accounts):
            return None
        # Somebody else may have that name, and mustn't become an operator by it.
        name = _FIRST_OPERATOR
        while self._is_known(name) and self._account(name).role != "operator":
            name += "+"
        return await self._issue(name, replace(self._account(name), role="operator"), NewKey("first key"))

    async def _issue(self, name: str, account: Account, wanted: NewKey) -> str:
        """A key is given out only once its hash is durable. Otherwise all stays as it was."""
        secret, now, before = new_key(), round(time.time(), 3), self._directory.accounts.get(name)
        expires_at = wanted.expires_in and now + wanted.expires_in
        key = StoredKey(hash_key(secret), now, wanted.label, expires_at, wanted.names_users)
        account = replace(account, keys=(*account.keys, key))
        try:
            await self._change(name, account)
        except Refused:
            if self._directory.accounts.get(name) is account:
                self._put(name, before)
            raise Refused("unavailable", "the store can't be written just now", 1.0) from None
        log.info("key_made", extra={"user": name, "key_id": id_of_key(key.hash)})
        return secret

    async def _change(self, name: str, account: Account | None) -> None:
        accounts = self._directory.accounts
        if self._has_lasting_operator(accounts) and not self._has_lasting_operator(
            accounts | {name: account or Account()}
        ):
            cause = "that would leave no operator's key that doesn't expire"
            raise Refused("conflict", f"{cause}; first make another, and see that it works")
        self._put(name, account)
        log.info("user_changed" if account else "user_removed", extra={"user": name})
        await self._networks.refresh()
        if not await self._driver.journal.flush(_WRITE_SECONDS):
            raise Refused("unavailable", "that has taken effect, but the store hasn't recorded it yet", 1.0)

    def _put(self, name: str, account: Account | None) -> None:
        gone = set(self._account(name).keys).difference(account.keys if account else ())
        self._directory.put(name, account)
        self._directory.save(self._driver.journal)
        self._networks.note_change()
        if gone:
            self._cut_off({id_of_key(key.hash) for key in gone})

    def _cut_off(self, key_ids: set[str]) -> None:
        """Durable jobs were accepted, and so go on."""
        core, message = self._driver.core, "the request's API key has been revoked"
        result = msgspec.json.encode(failure_result(401, "unauthenticated", message))
        for job in [job for job in core.views.jobs() if job.key in key_ids and job.lifetime == "connected"]:
            core.fail(job.id, self._driver.clock.now(), message, result)
        self._driver.wake()
        for key_id in key_ids:
            self._directory.last_uses.pop(key_id, None)
            log.info("key_revoked", extra={"key_id": key_id})

    def _has_lasting_operator(self, accounts: dict[str, Account]) -> bool:
        return any(key.role == "operator" for key in self._config_keys()) or any(
            one.role == "operator" and any(key.expires_at is None for key in one.keys)
            for one in accounts.values()
        )

    def _config_keys(self) -> list[Key]:
        auth = self._networks.written.auth
        return auth.keys if auth else []

    def _account(self, name: str) -> Account:
        roles = (key.role for key in self._config_keys() if key.user == name)
        return self._directory.accounts.get(name) or Account(next(roles, "user"))

    def _is_known(self, name: str) -> bool:
        has_key = any(key.user == name for key in self._config_keys())
        return has_key or name in self._directory.accounts or name in self._networks.written.users

    def _require(self, name: str) -> None:
        if not self._is_known(name):
            raise Refused("not_found", f"there is no user {name[:200]!r}; `dispatcher user add` makes one")

    def _described_keys(self, name: str, account: Account) -> Iterator[dict[str, Any]]:
        keys = [("store", account.role, key) for key in account.keys]
        for one in self._config_keys():
            if one.user == name:
                keys.append(("config", one.role, StoredKey(one.hash, 0.0, names_users=one.names_users)))
        for source, role, key in keys:
            yield {
                "id": id_of_key(key.hash),
                "label": key.label,
                "source": source,
                "role": role,
                "names_users": key.names_users,
                "created_at": key.created_at or None,
                "expires_at": key.expires_at,
                "last_used_at": self._directory.last_uses.get(id_of_key(key.hash)),
            }


def _changed(account: Account, role: Role | None, settings: dict[str, Any]) -> Account:
    merged = {name: value for name, value in (account.settings | settings).items() if value is not None}
    return replace(account, role=role or account.role, settings=merged)
