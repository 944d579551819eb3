import asyncio
import contextlib
import sys

import psutil
import pytest

from dispatcher.agent.backend import JobFailed, JobLost, Work
from dispatcher.agent.backends.process import Process
from tests.support.process_states import is_gone, is_stopped
from tests.support.programs import until
from tests.support.scripted_daemon import running

FAMILY = ["sh", "-c", "sleep 600 & echo $$ $! > pids.new; mv pids.new pids; wait"]


@pytest.fixture
async def backend(tmp_path):
    async with contextlib.AsyncExitStack() as stack:

        def make(*command, **options):
            made = Process(Process.Options(command=command, directory=tmp_path, **options), 1)
            stack.push_async_callback(made.close)
            return made

        yield make


def work(payload=None, limit=2**24):
    return Work("job-1", "ann", payload, 0.0, [], limit, print)


async def family(folder):
    await until((folder / "pids").exists)
    return [int(pid) for pid in (folder / "pids").read_text().split()]


@pytest.mark.parametrize(
    ("payload", "stdin"),
    [("$(id); é\n", "$(id); é\n"), ("", ""), ({"a": [1, None]}, '{"a":[1,null]}'), (None, "null")],
)
async def test_the_payload_is_data_on_stdin(backend, payload, stdin):
    assert await backend("cat").run(work(payload)) == {"exit_code": 0, "stdout": stdin, "stderr": ""}


def script(folder, first_line):
    (folder / "job").write_bytes(f"{first_line}\necho done\n".encode())
    (folder / "job").chmod(0o755)
    return "./job"


@pytest.mark.parametrize(
    ("first_line", "cause"),
    [
        ("#!/bin/sh\r", "job has Windows .CRLF. line endings"),
        ("#!/usr/bin/env sh\r", "job has Windows .CRLF. line endings"),
        ("#!/no/such/sh -e", "job names '/no/such/sh', which is missing"),
        ("#!/usr/bin/env no-such-sh", "job names 'no-such-sh', which is missing"),
    ],
)
async def test_a_script_that_cannot_start_is_refused_with_the_cause(backend, tmp_path, first_line, cause):
    with pytest.raises(ValueError, match=cause):
        backend(script(tmp_path, first_line))


@pytest.mark.parametrize("first_line", ["#! /bin/sh -e", "#!/usr/bin/env sh", "#!/usr/bin/env -S sh -e"])
async def test_a_sound_script_runs(backend, tmp_path, first_line):
    assert (await backend(script(tmp_path, first_line)).run(work()))["stdout"] == "done\n"


async def test_large_input_does_not_deadlock_whether_it_is_read_or_not(backend):
    text = "x" * 2**23
    assert (await backend("cat").run(work(text)))["stdout"] == text
    assert (await backend("true").run(work(text)))["exit_code"] == 0


async def test_a_failure_carries_its_output_even_if_that_is_not_text(backend):
    with pytest.raises(JobFailed, match="exited with status 3") as failure:
        await backend("sh", "-c", r"printf 'a\377'; echo oops >&2; exit 3").run(work())
    assert failure.value.result == {"exit_code": 3, "stdout": "a\ufffd", "stderr": "oops\n"}


async def test_a_command_that_is_killed_fails(backend):
    with pytest.raises(JobFailed, match="killed by signal 9"):
        await backend("sh", "-c", "kill -9 $$").run(work())


async def test_endless_output_fails_the_job(backend):
    with pytest.raises(JobFailed, match="limit of 1000 bytes"):
        await backend("yes").run(work(limit=1000))


async def test_it_runs_in_its_directory_with_its_variables(backend, tmp_path):
    script = tmp_path / "job.sh"
    script.write_text('#!/bin/sh\necho "$DISPATCHER_JOB $COLOUR $(pwd -P)"\n')
    script.chmod(0o700)
    result = await backend("./job.sh", environment={"COLOUR": "red"}).run(work())
    assert result["stdout"] == f"job-1 red {tmp_path.resolve()}\n"


async def test_a_missing_command_is_refused_and_one_that_vanishes_loses_the_job(backend, tmp_path):
    with pytest.raises(ValueError, match="no program"):
        backend("no-such-program")
    (tmp_path / "python").symlink_to(sys.executable)
    process = backend("./python")
    (tmp_path / "python").unlink()
    assert not await process.healthy()
    with pytest.raises(JobLost):
        await process.run(work())


async def test_strays_are_killed_and_do_not_hold_up_the_result(backend):
    result = await backend("sh", "-c", "sleep 600 & echo $!").run(work())
    assert await until(lambda: is_gone(int(result["stdout"])))


async def test_the_whole_group_freezes_thaws_and_is_killed_while_frozen(backend, tmp_path):
    process = backend(*FAMILY)
    async with running(process.run(work())):
        pids = await family(tmp_path)
        await process.freeze(work())
        await until(lambda: all(map(is_stopped, pids)))
        await process.thaw(work())
        await until(lambda: not any(map(is_stopped, pids)))
        await process.freeze(work())
    assert is_gone(pids[0])
    assert await until(lambda: is_gone(pids[1]))


async def test_a_replaced_guardian_still_enforces_the_lease(backend, tmp_path):
    process = backend(*FAMILY)
    job = asyncio.create_task(process.run(work()))
    pids = await family(tmp_path)
    (guardian,) = [child for child in psutil.Process().children() if "guardian_child" in str(child.cmdline())]
    guardian.kill()
    await until(lambda: is_gone(guardian.pid))
    assert await process.healthy()
    assert not any(map(is_gone, pids))
    process.renew(0.05)
    await until(lambda: all(map(is_stopped, pids)))
    job.cancel()
    await asyncio.wait([job])
    await until(lambda: all(map(is_gone, pids)))


async def test_jobs_leave_no_descriptors_open(backend):
    process = backend("cat")
    await process.run(work())
    before = psutil.Process().num_fds()
    for _ in range(5):
        await process.run(work())
        async with running(process.run(work("x" * 2**20))):
            await asyncio.sleep(0)
    assert psutil.Process().num_fds() <= before
