"""Real coding agents, each with a scratch home, a cleared environment and a short time-out."""

import json
import os
import socket
import subprocess
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from signal import SIGKILL

from tests.support.programs import missing

PATIENCE = 3  # seconds without an event, after which each but Claude Code is set to give up
MODEL = "chat"


@dataclass
class Launch:
    command: list
    environment: dict
    call: tuple  # the name and the arguments with which a model has it read a file


def claude(home, url, file):
    environment = {
        "ANTHROPIC_BASE_URL": url,
        "ANTHROPIC_AUTH_TOKEN": "unused",
        "ANTHROPIC_MODEL": MODEL,
        "ANTHROPIC_DEFAULT_HAIKU_MODEL": MODEL,
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        "CLAUDE_CODE_MAX_CONTEXT_TOKENS": "131072",
    }
    return Launch(["claude", "-p"], environment, ("Read", {"file_path": str(file)}))


def codex(home, url, file):
    settings = f"""
        model = "{MODEL}"
        model_provider = "own"
        check_for_update_on_startup = false
        [analytics]
        enabled = false
        [model_providers.own]
        name = "own"
        base_url = "{url}/v1"
        env_key = "DISPATCHER_KEY"
        wire_api = "responses"
        stream_idle_timeout_ms = {PATIENCE * 1000}
    """
    _write(home / ".codex" / "config.toml", settings)
    command = ["codex", "exec", "--skip-git-repo-check"]
    return Launch(command, {"DISPATCHER_KEY": "unused"}, ("exec_command", {"cmd": f"cat {file}"}))


def opencode(home, url, file, package="@ai-sdk/openai-compatible"):
    options = {"baseURL": f"{url}/v1", "apiKey": "unused", "chunkTimeout": PATIENCE * 1000}
    provider = {"npm": package, "options": options, "models": {MODEL: {}}}
    settings = {"model": f"own/{MODEL}", "provider": {"own": provider}, "share": "disabled"}
    _write(home / ".config" / "opencode" / "opencode.json", json.dumps(settings))
    unwanted = ("AUTOUPDATE", "MODELS_FETCH", "DEFAULT_PLUGINS", "LSP_DOWNLOAD")
    environment = {f"OPENCODE_DISABLE_{name}": "1" for name in unwanted} | {"npm_config_offline": "true"}
    return Launch(["opencode", "run", "--title", "test"], environment, ("read", {"filePath": str(file)}))


def opencode_on_messages(home, url, file):
    return opencode(home, url, file, "@ai-sdk/anthropic")


def qwen(home, url, file, api="openai"):
    settings = {"privacy": {"usageStatisticsEnabled": False}, "general": {"enableAutoUpdate": False}}
    _write(home / ".qwen" / "settings.json", json.dumps(settings))
    given = {"BASE_URL": f"{url}/v1" if api == "openai" else url, "API_KEY": "unused", "MODEL": MODEL}
    environment = {f"{api.upper()}_{name}": value for name, value in given.items()}
    environment["QWEN_STREAM_IDLE_TIMEOUT_MS"] = str(PATIENCE * 1000)
    return Launch(["qwen", "--auth-type", api, "-p"], environment, ("read_file", {"file_path": str(file)}))


def qwen_on_messages(home, url, file):
    return qwen(home, url, file, "anthropic")


CODING_AGENTS = [claude, codex, opencode, opencode_on_messages, qwen, qwen_on_messages]


@contextmanager
def working(launch, home, folder, task):
    """Yields the process, which prints its last answer to its `stdout`."""
    if not (programs := os.environ.get("CLIENTS_PATH")):
        missing("the coding agents are not installed: run `make test-clients`")
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        missing("the coding agents run only where nothing but loopback is in reach: run `make test-clients`")
    environment = {"HOME": str(home), "PATH": f"{programs}:/usr/bin:/bin", **launch.environment}
    with (
        (home / "errors.log").open("w") as errors,
        subprocess.Popen(
            [*launch.command, task],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            process_group=0,
        ) as process,
    ):
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, SIGKILL)
            print((home / "errors.log").read_text()[-3000:])


def _write(path: Path, text):
    path.parent.mkdir(parents=True)
    path.write_text(text)
