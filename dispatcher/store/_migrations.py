"""The part of migrating that SQL can't do, for either database."""

from collections.abc import Iterable, Iterator

import msgspec

from dispatcher.model_apis.request import routed

# A connected request's job never runs again, so its payload is left as it is.
DURABLE = "source != 'openai'"
ENROLMENTS = "SELECT key, value FROM dispatcher_notes WHERE substr(key, 1, 6) = 'agent/'"


def enrolments(notes: Iterable[tuple[str, bytes]]) -> list[tuple[bytes, str]]:
    """Format 4 enrols an agent with a list of offers. Until then it had one, and might name no machine."""
    migrated = []
    for key, value in notes:
        agent, network, slots, lease, machine = [*msgspec.json.decode(value), None][:5]
        offer = 0, "", network, slots, "", machine or ""
        migrated.append((msgspec.json.encode((agent, lease, [offer])), key))
    return migrated


def routes(payloads: Iterable[tuple[int, bytes | None]]) -> Iterator[tuple[str, bytes, int]]:
    """Format 4 keeps a model request's route beside its payload, which is then always the request's body."""
    for serial, payload in payloads:
        try:
            route, body = routed(bytes(payload or b"null"))
        except Exception:  # one job's payload mustn't keep the store from opening
            continue
        if route:
            yield route, body, serial
