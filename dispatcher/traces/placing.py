"""Gives every row of a trace one of the config's networks, and a user there."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dispatcher.traces.errors import BadInput, bad_line
from dispatcher.traces.trace import NONE, Trace
from dispatcher.traces.wording import listed, quote
from policies.arrays import Floats, Ints
from policies.system import NetworkSpec


class Source(NamedTuple):
    trace: Trace
    network: str | None = None  # as the user gave it


def networks_of(sources: Sequence[Source], networks: list[str]) -> list[Ints]:
    """For each file, the position in `networks` of each of its rows."""
    homes: list[str | None] = []
    for trace, given in sources:
        given = given and _match([given], networks, any_case=False).get(given, given)
        if given is not None and given not in networks:
            raise BadInput(f"the config has no network {quote(given)}. It has {listed(networks, 10)}.")
        homes.append(given or _named_in(trace.path.name, networks))
    by_column = [given is None and _by_column(trace, networks) for trace, given in sources]
    taken = set(homes) | {name for names in by_column if names for name in names}
    free = [name for name in networks if name not in taken]
    routes = []
    for (trace, _), home, names in zip(sources, homes, by_column, strict=True):
        if home is None and not names and len(networks) > 1:
            if not free:
                raise BadInput(f"which network is {trace.path} for? Give it as NETWORK=FILE.")
            home = free.pop(0)
        home = home or networks[0]
        # The last is for blank cells, whose code is -1.
        by_code = [*(names or [home] * len(trace.networks)), home]
        routes.append(np.array([networks.index(name) for name in by_code])[trace.network])
    return routes


def _by_column(trace: Trace, networks: list[str]) -> list[str] | None:
    """The networks that the file's own column names, or None if it names none of ours."""
    matches = _match(trace.networks, networks)
    if not matches:
        return None
    for name, line in trace.networks.items():
        if name not in matches:
            remedy = "Add it, or send every row to one network with NETWORK=FILE"
            raise bad_line(trace.path, line, f"the config has no network {quote(name)}. {remedy}")
    return [matches[name] for name in trace.networks]


def _named_in(file_name: str, networks: list[str]) -> str | None:
    """The network whose name is a word of the file's, if any."""

    def is_word(name: str) -> bool:
        word = rf"(?<![^\W_]){re.escape(_composed(name))}(?![^\W_])"
        return bool(re.search(word, _composed(file_name), re.IGNORECASE))

    return max(filter(is_word, networks), key=len, default=None)


def users_of(
    trace: Trace, rows: Ints, name: str, network: NetworkSpec, random: np.random.Generator, made_up: int
) -> tuple[list[str], Ints]:
    """The users of one network's rows, and each row's position among them."""
    everyone, codes = list(trace.users), trace.user[rows]
    named = {everyone[code]: code for code in np.unique(codes[codes != NONE]).tolist()}
    # Where anyone is admitted, names that differ in case are different users, as they are live.
    known = _match(named, network.users, any_case=not network.default_user)
    users: list[str] = []
    position = np.zeros(len(everyone) + 1, dtype=np.int64)
    for user, code in sorted(named.items()):
        if user not in known and not network.default_user:
            remedy = "List them, add a `default_user`, or ignore the column with --column user="
            problem = f"user {quote(user)} isn't listed in network {quote(name)}"
            raise bad_line(trace.path, trace.users[user], f"{problem}. {remedy}")
        position[code] = len(users)
        users.append(known.get(user, user))
    user_of = position[codes]
    if len(unnamed := rows[codes == NONE]):
        pool, shares = _pool(network, set(users), made_up)
        drawn = random.choice(len(pool), len(unnamed), p=shares / shares.sum())
        # All of a session's calls go to the user who was drawn for its first.
        session = trace.session[unnamed]
        _, first, number = np.unique(
            np.where(session == NONE, unnamed, session), return_index=True, return_inverse=True
        )
        user_of[codes == NONE] = len(users) + drawn[first][number]
        users += pool
    return users, user_of


def _pool(network: NetworkSpec, named: set[str], made_up: int) -> tuple[list[str], Floats]:
    """Who may have sent a row that names nobody, and their shares of such rows."""
    pool = [user for user in network.users if user not in named]
    if not pool and network.default_user:
        return [f"u{number}" for number in range(1, made_up + 1)], np.ones(made_up)
    pool = pool or list(network.users)
    arrivals = [network.users[user].arrival for user in pool]
    return pool, np.ones(len(pool)) if None in arrivals else np.array(arrivals)


def _match(names: Collection[str], known: Collection[str], any_case: bool = True) -> dict[str, str]:
    """Those names that are known: exactly, in another Unicode normal form, or else in another case."""
    composed = {_composed(name): name for name in known}
    folded = {form.casefold(): name for form, name in composed.items()} if any_case else {}
    matches = {}
    for name in names:
        alike = composed.get(_composed(name)) or folded.get(_composed(name).casefold())
        if alike:
            matches[name] = name if name in known else alike
    return matches


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)
