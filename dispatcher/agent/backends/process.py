"""Runs a command from the agent's own config for each job, and preempts it with SIGSTOP."""

import os
import re
import shutil
import signal
from pathlib import Path
from typing import Any

import msgspec
from pydantic import Field, ValidationInfo, field_validator

from dispatcher.agent.backend import Backend, JobFailed, JobLost, Mode, Work, too_large
from dispatcher.agent.backends.group import Group
from dispatcher.agent.backends.guardian import Guardian
from dispatcher.config.fields import Invalid, Secret, Section


class ProcessOptions(Section):
    command: list[str] = Field(
        min_length=1,
        description="The program and its arguments. No shell reads them.",
        examples=[["python3", "job.py"]],
    )
    directory: Path = Field(
        Path(), validate_default=True, description="Where it runs. Default: the config file's directory."
    )
    environment: dict[str, Secret] = Field({}, description="Variables added to the agent's own.")

    @field_validator("command", mode="before")
    @classmethod
    def _refuse_a_shell_line(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError("must be a list, as no shell splits it; write [program, argument, ...]")
        return command

    @field_validator("directory")
    @classmethod
    def _beside_config(cls, directory: Path, info: ValidationInfo) -> Path:
        base: Path = (info.context or {}).get("directory", Path.cwd())
        return base / os.path.expanduser(directory)


class Process(Backend):
    Options = ProcessOptions
    options: ProcessOptions

    def __init__(self, options: ProcessOptions, slots: int) -> None:
        super().__init__(options, slots)
        added = {name: value.get_secret_value() for name, value in options.environment.items()}
        self._environment = {**os.environ, **added}
        self._guardian = Guardian()
        self._groups: dict[str, Group] = {}
        if any("\0" in argument for argument in options.command):
            raise Invalid("an argument holds a NUL character; remove it", "command")
        if any("=" in name or "\0" in name + value for name, value in added.items()):
            raise Invalid("a name holds =, or a variable a NUL character; remove it", "environment")
        self._check_installed()

    def mode(self, payload: Any) -> Mode:
        return "pinned"

    async def run(self, work: Work) -> Any:
        stdin = work.payload.encode() if isinstance(work.payload, str) else msgspec.json.encode(work.payload)
        environment = {**self._environment, "DISPATCHER_JOB": work.job}
        with self._guardian.ward() as ward:
            try:
                group = Group(self.options.command, self.options.directory, environment, ward.enrol)
            except OSError as error:
                program = self.options.command[0]
                raise JobLost(f"the command did not start: {program}: {error.strerror}") from None
            ward.group, self._groups[work.job] = group.id, group
            try:
                status = await group.communicate(stdin, work.output_limit)
            finally:
                del self._groups[work.job]
        if group.overflowed:
            raise JobFailed(too_large("the command's output", work.output_limit))
        stdout, stderr = (output.decode(errors="replace") for output in (group.stdout, group.stderr))
        result = {"exit_code": status, "stdout": stdout, "stderr": stderr}
        if status:
            how = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
            raise JobFailed(f"the command {how}", result)
        return result

    async def freeze(self, work: Work) -> None:
        self._signal(work, signal.SIGSTOP)

    async def thaw(self, work: Work) -> None:
        self._signal(work, signal.SIGCONT)

    async def healthy(self) -> bool:
        self._guardian.check()
        try:
            self._check_installed()
        except Invalid:
            return False
        return True

    def renew(self, seconds: float) -> None:
        self._guardian.renew(seconds)

    async def close(self) -> None:
        for group in self._groups.values():
            group.signal(signal.SIGKILL)
        self._guardian.close()

    def _signal(self, work: Work, number: signal.Signals) -> None:
        if group := self._groups.get(work.job):
            group.signal(number)

    def _check_installed(self) -> None:
        directory, program = self.options.directory, self.options.command[0]
        if not os.path.isdir(directory):
            raise Invalid(f"there is no directory {directory}; create it", "directory")
        if not (found := self._find(program)):
            if "/" in program:
                raise Invalid(f"{directory / program} is missing or not executable; check it", "command")
            raise Invalid(f"there is no program {program!r} on PATH; install it, or give its path", "command")
        for interpreter in _interpreters(found):
            if interpreter.endswith("\r"):
                raise Invalid(f"{found} has Windows (CRLF) line endings; save it with LF", "command")
            if not self._find(interpreter):
                cause = f"the #! line of {found} names {interpreter!r}, which is missing or not executable"
                raise Invalid(f"{cause}; install it, or change that line", "command")

    def _find(self, program: str) -> str | None:
        if "/" in program:
            return shutil.which(str(self.options.directory / program))
        return shutil.which(program, path=self._environment.get("PATH", os.defpath))


def _interpreters(program: str) -> list[str]:
    """What a script's #! line runs. If one is missing, exec says only "No such file or directory"."""
    try:
        with open(program, "rb") as file:
            line = file.readline(256)
    except OSError:
        return []  # a binary need not be readable
    if not line.startswith(b"#!"):
        return []
    words = re.findall(r"[^ \t\n\0]+", os.fsdecode(line[2:]))
    through_env = len(words) == 2 and words[0].endswith("/env") and not words[1].startswith("-")
    return words if through_env else words[:1]
