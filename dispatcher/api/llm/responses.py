"""Which machine keeps each answer of the Responses API, and for whom."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.model_apis.request import Json, Request

_MOST_IDS = 200_000
_LONGEST_ID = 200


class Owner(NamedTuple):
    key: str | None  # the key's own user, since a key that names users could name another key's
    user: str
    network: str


class _Kept(NamedTuple):
    machine: str
    id: str  # by which its engine knows it


Entry = tuple[str | None, str, str, str, str, str]  # an `Owner`, the client's id, and a `_Kept`


class Responses:
    """A client knows a response by the job's id, since its stream may open before any engine has seen it."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[Owner, str], _Kept] = OrderedDict()
        self.on_added: Callable[[list[Entry]], None] = lambda entries: None  # a restart passes them on

    def remember(self, owner: Owner, job: Job, engines: Json, clients: Json) -> None:
        """The response as its engine names it, and as its client does."""
        output = engines.get("output")
        items = [item for item in output if isinstance(item, dict)] if isinstance(output, list) else []
        entries = [
            (owner.key, owner.user, job.network, str(ours["id"]), job.agent, name)
            for ours, theirs in [(clients, engines), *zip(items, items, strict=True)]
            if isinstance(name := theirs.get("id"), str) and len(name) <= _LONGEST_ID and job.agent
        ]
        self.add(entries)

    def entries(self) -> list[Entry]:
        return [(*owner, name, *kept) for (owner, name), kept in self._kept.items()]

    def add(self, entries: list[Entry]) -> None:
        for key, user, network, name, machine, engines_name in entries:
            self._kept[Owner(key, user, network), name] = _Kept(machine, engines_name)
        while len(self._kept) > _MOST_IDS:
            self._kept.popitem(last=False)
        self.on_added(entries)

    def machine_of(self, owner: Owner, ids: list[str]) -> str | None:
        """Another user's response gets the same refusal as one that never was."""
        for one in ids:
            if (owner, one) not in self._kept:
                cause = (
                    f"you have no response {one[:_LONGEST_ID]!r} from this model, or it has been forgotten"
                )
                raise Refused("not_found", f"{cause}; send the whole conversation as `input`")
        machines = {self._kept[owner, one].machine for one in ids}
        if len(machines) > 1:
            cause = "the responses that this request names are on different machines"
            raise Refused("invalid_request", f"{cause}; send the whole conversation as `input`")
        return next(iter(machines), None)

    def for_engine(self, owner: Owner, request: Request) -> Request:
        """The request, naming its earlier response as that one's engine does."""
        if not (earlier := request.body.get("previous_response_id")):
            return request
        return request.with_fields(previous_response_id=self._kept[owner, str(earlier)].id)
