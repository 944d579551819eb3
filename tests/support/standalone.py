"""Servers in processes of their own: simulated engines, and the router smg."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

from tests.support.programs import eventually, free_port, listening, require


class Server:
    """`with` starts it and waits until it is up, and afterwards kills it with all its workers."""

    _environment = None
    _patience = 60

    def __init__(self, folder, port, command):
        self.url = f"http://127.0.0.1:{port}"
        self.log = Path(folder) / f"server-{port}.log"
        self.port, self._command = port, command

    def __enter__(self):
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                list(map(str, self._command)), stdout=log, stderr=log, env=self._environment, process_group=0
            )
        try:
            eventually(lambda: self.process.poll() is not None or self._is_up(), self._patience)
            assert self.process.poll() is None, self.log.read_text()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *exception):
        self.kill()

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def call(self, path, body=None):
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, {"Content-Type": "application/json"})
        with urllib.request.urlopen(request, timeout=self._patience + 60) as response:
            return json.load(response)

    def _is_up(self):
        return listening(self.port)


class SimulatedEngine(Server):
    """`settings` are those of `simulate.engines`."""

    def __init__(self, folder, **settings):
        port, pairs = free_port(), [f"{key}={value}" for key, value in settings.items()]
        super().__init__(
            folder, port, [sys.executable, "-m", "dispatcher.simulation", f"--port={port}", *pairs]
        )
        self.backend = {"name": "openai", "engine": "other", "url": self.url}


class Smg(Server):
    """The router to beat, with its policy `cache_aware`."""

    def __init__(self, folder, engines, *flags):
        port, self._engines = free_port(), len(engines)
        smg = require("smg", Path(sys.executable).parent)
        command = [smg, "launch", "--host=127.0.0.1", f"--port={port}", "--log-level=warn"]
        command += ["--prometheus-host=127.0.0.1", f"--prometheus-port={free_port()}"]
        command += ["--policy=cache_aware", "--disable-tokenizer-autoload", *flags, "--worker-urls"]
        super().__init__(folder, port, command + [engine.url for engine in engines])

    def model(self):
        return self.call("/v1/models")["data"][0]["id"]

    def _is_up(self):
        with contextlib.suppress(OSError), urllib.request.urlopen(f"{self.url}/workers", timeout=2) as answer:
            return answer.read().count(b'"is_healthy":true') == self._engines
        return False
