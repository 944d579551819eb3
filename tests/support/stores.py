"""Jobs, processes and disks for the store tests."""

import dataclasses
import secrets
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from dispatcher.core.jobs.job import Job
from tests.support.programs import ROOT


def job(**fields):
    usual = {"user": "ops", "network": "chat", "payload": b"{}", "submitted_at": 1.0}
    return Job(**{"id": secrets.token_hex(16), **usual, **fields})


def finished(at=2.0, **fields):
    return job(**{"state": "completed", "finished_at": at, "result": b"1", **fields})


def fields(jobs):
    """Jobs compare by identity; these compare by value."""
    return [dataclasses.asdict(each) for each in jobs]


def sqlite(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


@contextmanager
def child(program, *arguments):
    """A Python process with piped input and output, killed at the end."""
    command = [sys.executable, "-uc", program, *map(str, arguments)]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def small_disk(folder, megabytes):
    """Mounts a tmpfs on a folder, and gives a function that fills it and returns the file to delete."""
    mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("can't mount a tmpfs")

    def fill():
        with pytest.raises(OSError, match="No space"):
            (folder / "filler").write_bytes(bytes(megabytes * 2**20))
        return folder / "filler"

    try:
        yield fill
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
