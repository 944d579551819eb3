"""The README's way in, on three hosts: a daemon with keys and TLS, a real Ollama and a real llama.cpp."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.hosts import Network
from tests.support.model_servers import OllamaServer, small_model
from tests.support.programs import ROOT, eventually, require

pytestmark = [pytest.mark.ollama, pytest.mark.timeout(300)]

STORY = "Write a very long story about a lighthouse keeper and her three cats."


class Site:
    def __init__(self, network, folder):
        self.network, self.folder, self.office = network, folder, network.add()

    def settings(self, host):
        (home := self.folder / host.address).mkdir(exist_ok=True)
        return {
            "cwd": home,
            "env": {"HOME": str(home), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        }

    def run(self, host, line):
        return host.run(*shlex.split(line), **self.settings(host))

    def start(self, host, line):
        settings = self.settings(host)
        log = self.network.enter_context((settings["cwd"] / "log").open("ab"))
        self.network.enter_context(host.running(*shlex.split(line), stdout=log, stderr=log, **settings))

    def request(self, key, path, body=None):
        """From a fourth host, which checks the certificate."""
        hub = self.network.hub.address
        command = [require("curl"), "--silent", "--no-buffer", "--cacert", self.folder / hub / "server.crt"]
        command += [f"https://{hub}:8443{path}", "--header", f"Authorization: Bearer {key}"]
        command += ["--data", json.dumps(body)] if body else []
        return subprocess.Popen([*self.office.prefix, *command], stdout=subprocess.PIPE, text=True)

    def get(self, key, path, body=None):
        with self.request(key, path, body) as curl:
            return json.loads(curl.stdout.read() or "null")


def chat(model, text, limit, **more):
    messages = [{"role": "user", "content": text}]
    return {"model": model, "messages": messages, "max_tokens": limit, "temperature": 0, **more}


def text_in(lines):
    events = (json.loads(line[6:]) for line in lines if line.startswith("data: {"))
    return (event["choices"][0]["delta"].get("content") or "" for event in events)


def test_two_machines_join_by_one_command_each_and_ride_out_a_pause_and_a_dropped_link(tmp_path):
    manual = (ROOT / "README.md").read_text()
    init, serve, invite = (
        re.search(rf"^dispatcher {start}[^#\n]*", manual, re.MULTILINE)[0].partition(" --engine")[0]
        for start in ("init --shared", "--config config.yaml", "invite gpu-2")
    )
    with Network() as network:
        site, hub, first, second = Site(network, tmp_path), network.hub, network.add(), network.add()
        ollama = network.enter_context(OllamaServer(tmp_path, host=first))
        ollama.create("plain")
        ollama.create("terse", 'SYSTEM "Be brief."')
        flags = "--port 8080 --offline --threads 1 --threads-batch 1 --parallel 1 --ctx-size 1024"
        site.start(second, f"env OMP_NUM_THREADS=1 {require('llama-server')} --model {small_model()} {flags}")

        site.run(hub, init)
        operator = (tmp_path / hub.address / "operator.key").read_text().strip()
        config = tmp_path / hub.address / "config.yaml"
        boss = json.loads(site.run(hub, "dispatcher key boss --json"))
        with config.open("a") as file:
            file.write(f"  - {{user: boss, hash: '{boss['hash']}'}}\nusers: {{boss: {{weight: 1000}}}}\n")
        site.start(hub, serve)
        eventually(lambda: site.get(operator, "/readyz") == {"ready": True})
        for name, host in (("gpu-1", first), ("gpu-2", second)):
            site.start(host, site.run(hub, invite.replace("gpu-2", name)))

        def machines():
            return {
                one["name"]: (one["state"], one["models"])
                for one in site.get(operator, "/v1/machines")["machines"]
            }

        llama = small_model().name
        serving = {"gpu-1": ("serving", ["plain:latest", "terse:latest"]), "gpu-2": ("serving", [llama])}
        eventually(lambda: machines() == serving, timeout=90, interval=0.5)
        for model in ("plain", "terse"):
            assert (
                site.get(operator, "/v1/chat/completions", chat(model, "Hello", 3))["usage"][
                    "completion_tokens"
                ]
                == 3
            )
        assert "error" in site.get("wrong", "/v1/models")

        with site.request(operator, "/v1/chat/completions", chat(llama, STORY, 120, stream=True)) as curl:
            pieces = text_in(curl.stdout)
            story = "".join(next(pieces) for _ in range(10))
            assert site.get(boss["key"], "/v1/chat/completions", chat(llama, "Hello", 3))["choices"]
            story += "".join(next(pieces) for _ in range(20))
            network.plug(second, False)
            eventually(lambda: machines()["gpu-2"][0] == "absent", interval=0.5)
            network.plug(second, True)
            story += "".join(pieces)
        (job,) = site.get(operator, f"/v1/jobs?user=operator&network={llama}")["jobs"]
        assert job["state"] == "completed" and job["preemptions"] >= 1 and len(story.split()) > 70
        alone = site.run(
            second,
            f"curl -s 127.0.0.1:8080/v1/chat/completions -d {shlex.quote(json.dumps(chat('', STORY, 8)))}",
        )
        assert story.startswith(json.loads(alone)["choices"][0]["message"]["content"])
        eventually(lambda: machines() == serving, interval=0.5)
