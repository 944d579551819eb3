"""Helper processes that never outlive their parent, however it dies."""

import asyncio
import contextlib
import os
import runpy
import signal
import sys
import threading
from collections.abc import AsyncIterator


@contextlib.asynccontextmanager
async def child(module: str, *arguments: str) -> AsyncIterator[asyncio.subprocess.Process]:
    """Run `python -m module` with pipes for stdin and stdout, and kill it when the block ends.

    The child ignores Ctrl-C and SIGTERM, so that the parent can use it while stopping gracefully.
    """
    # Only the parent holds the writing end, so the child reads end-of-file once the parent is gone.
    lifeline, held = os.pipe()
    try:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__, str(lifeline), module, *arguments),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            pass_fds=(lifeline,),
            start_new_session=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        )
        try:
            yield process
        finally:
            if process.returncode is None:
                # Not `process.kill()`, which may reap the child behind asyncio's back.
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process.pid, signal.SIGKILL)
            assert process.stdin and process.stdout
            process.stdin.close()
            await process.stdout.read()  # `wait` hangs on a full pipe
            await process.wait()
    finally:
        os.close(lifeline)
        os.close(held)


def _exit_at_end_of(lifeline: int) -> None:
    os.read(lifeline, 1)
    os._exit(1)


def _main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    lifeline, module, *arguments = sys.argv[1:]
    threading.Thread(target=_exit_at_end_of, args=(int(lifeline),), daemon=True).start()
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _main()
