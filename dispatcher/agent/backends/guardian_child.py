"""The guardian's process. It kills the agent's process groups when the agent can't.

It runs with no site packages, to stay small, and reads lines from stdin:

    lease TIME        kill every group once the clock reaches TIME
    watch TOKEN GROUP
    forget TOKEN

The end of stdin means that the agent has died, and kills every group too.
"""

import contextlib
import os
import select
import signal
import sys
import time

_LONGEST_WAIT = 0.5  # select's timeout doesn't count time spent suspended


def _guard(clock: int, groups: dict[bytes, int]) -> None:
    deadline, unread = float("inf"), b""
    while True:
        remaining = deadline - time.clock_gettime(clock)
        # A renewal may be waiting, so kill only with the pipe empty.
        if not select.select([0], [], [], min(max(remaining, 0), _LONGEST_WAIT) if groups else None)[0]:
            if remaining <= 0:
                _kill(groups)
            continue
        if not (data := os.read(0, 65536)):
            return
        *lines, unread = (unread + data).split(b"\n")
        for line in lines:
            match line.split():
                case [b"lease", until]:
                    deadline = float(until)
                case [b"watch", token, group]:
                    groups[token] = int(group)
                case [b"forget", token]:
                    groups.pop(token, None)


def _kill(groups: dict[bytes, int]) -> None:
    while groups:
        with contextlib.suppress(OSError):
            os.killpg(groups.popitem()[1], signal.SIGKILL)


def _main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    groups: dict[bytes, int] = {}
    try:
        _guard(int(sys.argv[1]), groups)
    finally:
        _kill(groups)


if __name__ == "__main__":
    _main()
