"""What remains of the first process after a restart.

Whatever started the daemon knows it by one process id, be that systemd, a container, launchd or a shell.
So that process stays. It passes signals on, and ends when the daemon does. All later daemons share one
process group, in which only the newest heeds signals, and each holds one end of the lifeline, a pair of
sockets. The keeper holds the other, so either side sees when the other is gone.
"""

import contextlib
import os
import signal
import sys
from typing import NoReturn

SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2
STOPPED = b"."  # from a daemon that ends because it was told to


def pass_on(group: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):  # macOS says the latter of zombies
        os.killpg(group, number)


def become_keeper(group: int, lifeline: int) -> NoReturn:
    """Replace this process by a bare interpreter, which frees the old daemon's memory and code."""
    signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)  # they wait for the new handlers
    os.set_inheritable(lifeline, True)
    os.execv(sys.executable, [sys.executable, "-P", "-m", __name__, str(group), str(lifeline)])


def _keep(group: int, lifeline: int) -> int:
    for number in SIGNALS:
        signal.signal(number, lambda number, _: pass_on(group, number))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    # As process 1 of a container it inherits every daemon that ends, and must leave no zombie.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    with open(lifeline, "rb") as words:
        return 0 if words.read() else 1


if __name__ == "__main__":
    sys.exit(_keep(*map(int, sys.argv[1:])))
