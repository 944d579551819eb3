"""Real daemons and agents, each in its own process."""

import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from dataclasses import dataclass
from email.message import Message
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.programs import eventually, free_port

_numbers = itertools.count(1)


@dataclass
class Reply:
    status: int
    headers: Message
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Process:
    """A `dispatcher` command with a config file. Use it in `with`; it can be killed and started again."""

    def __init__(self, folder, kind, config, arguments):
        self.folder = Path(folder)
        self.config = config
        self.config_path = self.folder / f"{kind}-{next(_numbers)}.yaml"
        self.log_path = self.config_path.with_suffix(".log")
        self.arguments = arguments
        self.process = None
        self._wrapper = []
        self.save_config()

    def save_config(self):
        self.config_path.write_text(yaml.safe_dump(self.config, sort_keys=False))

    def through(self, *wrapper):
        """Run it by way of another command, such as `ip netns exec`."""
        self._wrapper = wrapper
        return self

    def launch(self, **popen):
        command = [*self._wrapper, sys.executable, "-m", "dispatcher", *self.arguments]
        command += ["--config", str(self.config_path)] if self.config_path else []
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                command, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **popen
            )
        return self

    def start(self):
        return self.launch()

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        """SIGTERM, and the exit status."""
        self.signal(signal.SIGTERM)
        return self.process.wait(60)

    @property
    def log(self):
        return self.log_path.read_text()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__(*sys.exc_info())
            raise

    def __exit__(self, kind, *_):
        self.kill()
        if kind:
            print(f"--- {self.log_path.name}\n{self.log[-6000:]}")


class Agent(Process):
    def __init__(self, folder, broker_url, name, network, backend="simulated", **settings):
        config = {
            "name": name,
            "network": network,
            "mqtt": {"url": broker_url},
            "backend": backend,
            **settings,
        }
        super().__init__(folder, "agent", config, ["agent"])


class Daemon(Process):
    """`config` is a mapping, to which a free port is added. The default store ends up in `folder`."""

    def __init__(self, folder, config, *arguments, key=None, tls=None):
        self.port = free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.key = key  # sent unless a request gives its own
        self._tls = tls
        handlers = [urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)]
        self._opener = urllib.request.build_opener(*handlers)
        http = {"listen": f"127.0.0.1:{self.port}", **config.get("http", {})}
        super().__init__(folder, "daemon", {**config, "http": http}, arguments)

    def start(self):
        self.launch()
        eventually(lambda: self.process.poll() is not None or self.is_ready(), timeout=60)
        assert self.process.poll() is None, self.log
        return self

    def is_ready(self):
        with contextlib.suppress(OSError):
            return self.request("GET", "/readyz", timeout=2).status == 200
        return False

    def connection(self):
        if self._tls:
            return HTTPSConnection("127.0.0.1", self.port, timeout=60, context=self._tls)
        return HTTPConnection("127.0.0.1", self.port, timeout=60)

    def request(self, method, path, body=None, headers=None, key=None, timeout=90):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        key = self.key if key is None else key
        headers = {**({"Authorization": f"Bearer {key}"} if key else {}), **(headers or {})}
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        try:
            response = self._opener.open(request, timeout=timeout)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return Reply(response.status, response.headers, response.read())

    def get(self, path, **options):
        reply = self.request("GET", path, **options)
        assert reply.status == 200, reply
        return reply.json

    def submit(self, user, network, payload=None, **fields):
        """The accepted job's id."""
        reply = self.request(
            "POST", "/v1/jobs", {"user": user, "network": network, "payload": payload, **fields}
        )
        assert reply.status == 202, reply
        return reply.json["id"]

    def job(self, job_id, wait=0):
        return self.get(f"/v1/jobs/{job_id}?wait={wait}")

    def wait_for_state(self, job_id, *states):
        return eventually(lambda: (job := self.job(job_id))["state"] in states and job)

    def wait_for_agents(self, count):
        def live():
            return sum(agent["state"] == "live" for agent in self.get("/v1/status")["agents"])

        eventually(lambda: live() == count, timeout=60)

    def samples(self):
        text = self.request("GET", "/metrics").body.decode()
        return [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the series with these labels."""
        samples = [sample for sample in self.samples() if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


class Front(Daemon):
    """`dispatcher --engine ...`, which has no config. Its store ends up in `folder`."""

    def __init__(self, folder, *arguments):
        super().__init__(folder, {}, *arguments)
        self.arguments = [*arguments, "--listen", f"127.0.0.1:{self.port}"]
        self.config_path = None

    def launch(self):
        return super().launch(env=os.environ | {"XDG_STATE_HOME": str(self.folder)})


class Joined(Process):
    """`dispatcher join ...`, with a state folder of its own."""

    def __init__(self, folder, *arguments):
        super().__init__(folder, "joined", {}, ["join", *map(str, arguments)])
        self.state, self.config_path = self.config_path.with_suffix(""), None
        self.variables = {"XDG_STATE_HOME": str(self.state)}

    @classmethod
    def invited(cls, daemon, name, *engine_urls, urls=(), **invitation):
        token = daemon.request("POST", "/v1/machines", {"name": name, **invitation}).json["token"]
        engines = [word for url in engine_urls for word in ("--engine", url)]
        return cls(daemon.folder, *(urls or [daemon.url]), "--token", token, *engines)

    def launch(self):
        return super().launch(env=os.environ | self.variables)
