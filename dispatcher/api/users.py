"""Routes for users, their keys and their usage."""

from typing import Annotated, Any, Literal

import msgspec
from aiohttp import web
from msgspec import UNSET, Meta, Struct, UnsetType

from dispatcher.api import query
from dispatcher.api.auth import CALLER, require_trusted_operator
from dispatcher.api.bodies import json_response, read_json
from dispatcher.api.port import DAEMON, NewKey
from dispatcher.api.views import checked_name, convert
from dispatcher.common.spreadsheet import as_csv
from dispatcher.config.auth import Role
from dispatcher.config.keys import hash_key, id_of_key
from dispatcher.core.jobs.refusal import Refused

routes = web.RouteTableDef()

_GROUPS = ("day", "user", "key", "model", "machine")
_Count = Annotated[int, Meta(ge=1, le=10**9)]


class _Changes(Struct, forbid_unknown_fields=True, kw_only=True):
    """The settings are those of `TeamUser`."""

    role: Role | None = None
    weight: Annotated[float, Meta(ge=1e-12, le=1e12)] | UnsetType | None = UNSET
    at_once: _Count | UnsetType | None = UNSET
    per_minute: _Count | UnsetType | None = UNSET
    daily_tokens: Annotated[int, Meta(ge=1, le=10**15)] | UnsetType | None = UNSET
    past_budget: Literal["refuse", "spare"] | UnsetType | None = UNSET

    @property
    def settings(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in _Changes.__struct_fields__ if name != "role"}
        return {name: value for name, value in given.items() if value is not UNSET}


class _NewUser(_Changes):
    name: str
    key: NewKey | None = msgspec.field(default_factory=NewKey)


class _KeyRequest(NewKey, kw_only=True):
    user: str


@routes.get("/v1/users")
async def listing(request: web.Request) -> web.Response:
    request[CALLER].require("operator")
    daemon = request.app[DAEMON]
    with daemon.users() as users:
        return json_response({"users": users.listed(), "keys_required": daemon.config.auth is not None})


@routes.post("/v1/users")
async def add(request: web.Request) -> web.Response:
    require_trusted_operator(request, "a user can be added")
    body = convert(await read_json(request), _NewUser)
    if checked_name("name", body.name) in (".", ".."):
        raise Refused("invalid_request", "`name`: no URL could name that user; choose another")
    with request.app[DAEMON].users() as users:
        key = await users.add(body.name, body.role, body.settings, _checked(body.key))
        return _made(request, users.described(body.name), key)


@routes.patch("/v1/users/{name:.+}")
async def change(request: web.Request) -> web.Response:
    require_trusted_operator(request, "a user can be changed")
    body, name = convert(await read_json(request), _Changes), request.match_info["name"]
    with request.app[DAEMON].users() as users:
        await users.change(name, body.role, body.settings)
        return json_response({"user": users.described(name)})


@routes.delete("/v1/users/{name:.+}")
async def remove(request: web.Request) -> web.Response:
    require_trusted_operator(request, "a user can be removed")
    with request.app[DAEMON].users() as users:
        await users.remove(name := request.match_info["name"])
    return json_response({"name": name, "removed": True})


@routes.post("/v1/keys")
async def add_key(request: web.Request) -> web.Response:
    require_trusted_operator(request, "a key can be made")
    body = convert(await read_json(request), _KeyRequest)
    _checked(body)
    with request.app[DAEMON].users() as users:
        key = await users.add_key(body.user, body)
        return _made(request, users.described(body.user), key)


@routes.delete("/v1/keys/{id}")
async def revoke(request: web.Request) -> web.Response:
    require_trusted_operator(request, "a key can be revoked")
    with request.app[DAEMON].users() as users:
        user = await users.revoke(key_id := request.match_info["id"])
    return json_response({"id": key_id, "user": user, "revoked": True})


@routes.get("/v1/usage")
async def usage(request: web.Request) -> web.Response:
    query.refuse_near_misses(request, "since", "by", "user", "format")
    caller, user = request[CALLER], request.query.get("user")
    if caller.role == "user":
        user = caller.acting_as(user)
    since, by = query.moment(request, "since"), query.words(request, "by", _GROUPS) or ["user"]
    as_table = query.words(request, "format", ("json", "csv")) == ["csv"]
    report = await request.app[DAEMON].usage(since, by, user)
    if not as_table:
        return json_response(report)
    if report["more"]:
        raise Refused("too_large", "that is too many rows; choose a shorter time, or fewer groups")
    text = as_csv([report["columns"], *(row.values() for row in report["rows"])])
    headers = {"Content-Disposition": 'attachment; filename="usage.csv"'}
    return web.Response(text=text, content_type="text/csv", headers=headers)


def _checked(key: NewKey | None) -> NewKey | None:
    if key and key.label:
        checked_name("label", key.label)
    return key


def _made(request: web.Request, user: dict[str, Any], key: str | None) -> web.Response:
    answer = {
        "user": user,
        "key": key,
        "key_id": key and id_of_key(hash_key(key)),
        "keys_required": request.app[DAEMON].config.auth is not None,
    }
    return json_response(answer, 201, {"Cache-Control": "no-store"})
