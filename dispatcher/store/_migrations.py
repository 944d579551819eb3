"""The part of migrating that SQL can't do, for either database."""

from collections.abc import Iterable, Iterator

from dispatcher.protocol.generation import routed

# A connected request's job never runs again, so its payload is left as it is.
DURABLE = "source != 'openai'"


def routes(payloads: Iterable[tuple[int, bytes | None]]) -> Iterator[tuple[str, bytes, int]]:
    """Format 4 keeps a model request's route beside its payload, which is then always the request's body."""
    for serial, payload in payloads:
        route, body = routed(bytes(payload or b"null"))
        if route:
            yield route, body, serial
