"""Servers in processes of their own: simulated engines, and the router smg."""

import contextlib
import json
import subprocess
import sys
import urllib.request
from pathlib import Path

from tests.support.programs import eventually, free_port, listening, require


class Server:
    def __init__(self, folder, port, command):
        self.url = f"http://127.0.0.1:{port}"
        self.log = Path(folder) / f"server-{port}.log"
        self._port, self._command = port, command

    def __enter__(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        try:
            eventually(lambda: self.process.poll() is not None or self._is_up(), timeout=60)
            assert self.process.poll() is None, self.log.read_text()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _is_up(self):
        return listening(self._port)

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()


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
        with urllib.request.urlopen(f"{self.url}/v1/models") as answer:
            return json.load(answer)["data"][0]["id"]

    def _is_up(self):
        with contextlib.suppress(OSError), urllib.request.urlopen(f"{self.url}/workers", timeout=2) as answer:
            return answer.read().count(b'"is_healthy":true') == self._engines
        return False
