"""Why a request was turned down."""

from typing import Literal

Code = Literal[
    "invalid_request",
    "unauthenticated",
    "forbidden",
    "unknown_user",
    "unknown_network",
    "not_found",
    "conflict",
    "too_large",
    "invalid_config",
    "buffer_full",
    "limit_reached",
    "rate_limited",
    "over_budget",
    "unavailable",
]


class Refused(Exception):
    def __init__(self, code: Code, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.code: Code = code
        self.retry_after = retry_after
