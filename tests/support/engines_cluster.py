"""A daemon, Mosquitto and an agent for each engine, with the official client pointed at them."""

import json
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import openai

from tests.support.answers import read_stream
from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.programs import eventually, free_port, listening, require

USERS = {"light": {"weight": 1, "arrival": 0.05}, "heavy": {"weight": 1000, "arrival": 0.05}}


@dataclass
class Cluster:
    broker: Mosquitto
    daemon: Daemon
    agents: dict[str, Agent]
    client: openai.OpenAI

    def stream(self, user, text, **parameters):
        messages = [{"role": "user", "content": text}]
        return self.client.chat.completions.create(
            model="chat", messages=messages, user=user, stream=True, **parameters
        )


@contextmanager
def cluster(folder, *engines, network=None, key=None, **settings):
    """One network, `chat`, that runs one job at a time."""
    chat = {"capacity": 1, "service": {"geometric": 0.1}, "users": USERS, **(network or {})}
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        agents = {
            f"agent-{number}": stack.enter_context(
                Agent(folder, broker.url, f"agent-{number}", "chat", one.backend)
            )
            for number, one in enumerate(engines)
        }
        config = {"slot": "50ms", "capacity": 1, "mqtt": {"url": broker.url}, **settings}
        config["networks"] = {"chat": chat, **settings.get("networks", {})}
        daemon = stack.enter_context(Daemon(folder, config, key=key))
        simulated = sum(one.get("simulate", {}).get("machines", 0) for one in config["networks"].values())
        daemon.wait_for_agents(len(engines) + simulated)
        client = stack.enter_context(client_for(daemon.url, key or "unused"))
        yield Cluster(broker, daemon, agents, client)


class Stream:
    """A streamed request on any route, read as far as a test wants. Leaving `with` hangs up."""

    def __init__(self, daemon, path, body, user="light", key=None):
        self._daemon, self._path, self.data = daemon, path, b""
        self._link = daemon.connection()
        headers = {"X-User": user} | ({"Authorization": f"Bearer {key}"} if key else {})
        self._link.request("POST", path, json.dumps({"model": "chat", **body}), headers)
        self._response = self._link.getresponse()
        self.status, self.id = self._response.status, self._response.headers["X-Request-Id"]

    def read_line(self):
        line = self._response.readline()
        assert line, f"the stream has ended: {self.data}"
        self.data += line

    def until(self, text):
        while text.encode() not in self.data:
            self.read_line()
        return self

    def answer(self):
        """Reads it to the end."""
        with self:
            self.data += self._response.read()
        assert self.status == 200, self.data
        return read_stream(self._path, self.data)

    def job(self):
        return self._daemon.job(self.id)

    def close(self):
        self._response.close()
        self._link.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()


def client_for(url, key="unused"):
    return openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0, timeout=60)


def job_of(stream):
    return stream.response.headers["X-Request-Id"]


def read(stream, until=None):
    """The text of a chat stream: all the rest, or until it is `until` characters long."""
    text = ""
    while (until is None or len(text) < until) and (chunk := next(stream, None)):
        text += "".join(choice.delta.content or "" for choice in chunk.choices)
    return text


@contextmanager
def nginx(folder, upstream, read_timeout, certificate=None):
    """A reverse proxy with nginx's defaults, but less patience. Yields its URL."""
    folder, port = Path(folder), free_port()
    temporary = " ".join(
        f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    tls = f"ssl; ssl_certificate {certificate}; ssl_certificate_key {certificate}" if certificate else ""
    config = folder / "nginx.conf"
    config.write_text(f"""
        daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
        http {{
            access_log off; {temporary}
            server {{
                listen 127.0.0.1:{port} {tls};
                proxy_http_version 1.1; proxy_read_timeout {read_timeout}s;
                location / {{ proxy_pass {upstream}; }}
            }}
        }}""")
    process = subprocess.Popen([require("nginx"), "-c", config, "-e", folder / "nginx.log"])
    try:
        eventually(lambda: process.poll() is not None or listening(port))
        assert process.poll() is None, (folder / "nginx.log").read_text()
        yield f"{'https' if certificate else 'http'}://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()
