"""A command in a process group of its own, fed and read without blocking.

asyncio's subprocesses don't fit: they can be cancelled halfway through starting, and they count
a command as running for as long as a stray child holds its pipes open.
"""

import asyncio
import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO

_CHUNK = 2**16
_LAST_READS = 64  # more than a pipe holds, but an end if an escaped child goes on writing


class Group:
    """Starts at once. `communicate` must follow, and leaves no member alive however it ends."""

    def __init__(
        self,
        command: Sequence[str],
        directory: Path,
        environment: Mapping[str, str],
        before_exec: Callable[[], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._process = subprocess.Popen(
            command,
            cwd=directory,
            env=environment,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=before_exec,
        )
        self.id = self._process.pid
        self.stdout, self.stderr = bytearray(), bytearray()
        self.overflowed = False
        self._unwritten = memoryview(b"")
        self._limit = 0

    def signal(self, number: signal.Signals) -> None:
        # macOS answers EPERM for a group of zombies.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.id, number)

    async def communicate(self, stdin: bytes, limit: int) -> int:
        """Return the exit status. Past `limit` bytes of output the group is killed, and `overflowed` set."""
        process = self._process
        assert process.stdin and process.stdout and process.stderr
        outputs = ((process.stdout, self.stdout), (process.stderr, self.stderr))
        self._unwritten, self._limit = memoryview(stdin), limit
        exited = None
        try:
            exited = self._watch_exit()
            os.set_blocking(process.stdin.fileno(), False)
            self._loop.add_writer(process.stdin.fileno(), self._write, process.stdin)
            for pipe, output in outputs:
                os.set_blocking(pipe.fileno(), False)
                self._loop.add_reader(pipe.fileno(), self._read, pipe, output)
            await exited.wait()
        finally:
            self.signal(signal.SIGKILL)
            for pipe, output in outputs:
                for _ in range(_LAST_READS if exited and exited.is_set() else 0):
                    if not self._read(pipe, output):
                        break
                self._loop.remove_reader(pipe.fileno())
                pipe.close()
            self._close_stdin(process.stdin)
            if exited:
                await exited.wait()
        return process.returncode

    def _watch_exit(self) -> asyncio.Event:
        exited = asyncio.Event()

        def wait() -> None:
            self._process.wait()
            with contextlib.suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(exited.set)

        threading.Thread(target=wait, name=f"wait-{self.id}", daemon=True).start()
        return exited

    def _write(self, pipe: IO[bytes]) -> None:
        try:
            self._unwritten = self._unwritten[os.write(pipe.fileno(), self._unwritten[:_CHUNK]) :]
        except BlockingIOError:
            return
        except BrokenPipeError:  # a command needn't read its input
            self._unwritten = memoryview(b"")
        if not self._unwritten:
            self._close_stdin(pipe)

    def _close_stdin(self, pipe: IO[bytes]) -> None:
        if not pipe.closed:
            self._loop.remove_writer(pipe.fileno())
            pipe.close()

    def _read(self, pipe: IO[bytes], output: bytearray) -> bool:
        """Returns whether there may be more to read at once."""
        try:
            data = os.read(pipe.fileno(), _CHUNK)
        except BlockingIOError:
            return False
        output += data
        if len(self.stdout) + len(self.stderr) > self._limit:
            self.overflowed = True
            self.signal(signal.SIGKILL)
        if self.overflowed or not data:
            self._loop.remove_reader(pipe.fileno())
            return False
        return True
