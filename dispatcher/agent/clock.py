"""The clock that leases are measured on."""

import time

# Unlike CLOCK_MONOTONIC on Linux, it counts time spent suspended, as the daemon's wait does.
CLOCK: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now() -> float:
    return time.clock_gettime(CLOCK)
