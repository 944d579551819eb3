"""Runs the files in deploy/ as shipped, but with their paths under a folder and their ports on loopback."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import trustme
import yaml

from dispatcher.config.keys import hash_key
from tests.support.daemon import Daemon
from tests.support.programs import ROOT, eventually, free_port, listening, require

DEPLOY = ROOT / "deploy"
KEYS = {"operator": "operator-key", "monitor": "monitor-key", "user": "user-key"}

_SYSTEM_PATH = re.compile(r"(?<![\w.])/(?=(?:etc|mosquitto|run|tmp|var)/)")
_REMOTE_ADDRESS = re.compile(r"\b(?:0\.0\.0\.0|[a-z.]+|127\.0\.0\.1):(1883|8883|8080|8081|8082|8443|9090)\b")
_LISTENER = re.compile(r"^listener (\d+).*$", re.MULTILINE)


class Ports(dict):
    """From a shipped port to the free one that stands in for it."""

    def __missing__(self, port):
        return self.setdefault(port, free_port())


class Machine:
    """A host or a container: `root` is its `/`."""

    def __init__(self, root, ports):
        self.root = Path(root)
        self.ports = ports
        (self.root / "tmp").mkdir(parents=True)

    def path(self, absolute):
        return self.root / absolute.lstrip("/")

    def localise(self, text):
        text = _SYSTEM_PATH.sub(f"{self.root}/", text)
        text = _REMOTE_ADDRESS.sub(lambda match: f"127.0.0.1:{self.ports[int(match[1])]}", text)
        text, listeners = _LISTENER.subn(
            lambda match: f"listener {self.ports[int(match[1])]} 127.0.0.1", text
        )
        # Under root, Mosquitto would become a user who can't read the test's files.
        return f"{text}user root\n" if listeners and os.geteuid() == 0 else text

    def write(self, absolute, text):
        path = self.path(absolute)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def install(self, source, absolute):
        if source.is_dir():
            return [self.install(file, f"{absolute}/{file.name}") for file in source.iterdir()]
        return self.write(absolute, self.localise(source.read_text()))

    @contextlib.contextmanager
    def running(self, program, *arguments, port=None, environment=None):
        command = [sys.executable, "-m", program] if program == "dispatcher" else [require(program)]
        log = self.root / f"{Path(program).name}.log"
        variables = {**os.environ, "PATH": f"{os.environ['PATH']}:/usr/sbin", **(environment or {})}
        with log.open("ab") as output:
            process = subprocess.Popen(
                [*command, *map(self.localise, arguments)],
                cwd=self.root,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        try:
            if port:
                eventually(lambda: process.poll() is not None or listening(self.ports[port]), timeout=60)
                assert process.poll() is None, log.read_text()
            yield process
        finally:
            process.kill()
            process.wait()

    def prometheus(self):
        return self.running(
            "prometheus",
            "--config.file=/etc/prometheus/prometheus.yml",
            "--storage.tsdb.path=data",  # Debian's default is one folder for the whole machine
            "--web.listen-address=127.0.0.1:9090",
            port=9090,
        )

    def client(self, port, key, tls=None):
        """`Daemon`'s requests, to a daemon that was started from a shipped config."""
        client = Daemon(self.root, {}, key=key, tls=tls)
        client.url = client.url.replace(str(client.port), str(self.ports[port]))
        return client


def with_keys(config):
    """Put the hashes of `KEYS` where a shipped config has placeholders."""
    for number, key in enumerate(KEYS.values(), 1):
        config = config.replace(f"sha256:{number:064}", hash_key(key))
    return config


def password(login):
    return f"password-of-{login}"


def production_host(root, *unlisted_logins, config="prod-broker.yaml"):
    """A host set up as docs/how-to/deployment.md says, and the authority behind its certificates."""
    host, authority = Machine(root, Ports()), trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    for stem in ("/etc/dispatcher/tls/server", "/etc/mosquitto/certs/broker"):
        host.write(f"{stem}.crt", certificate.cert_chain_pems[0].bytes().decode())
        host.write(f"{stem}.key", certificate.private_key_pem.bytes().decode())
    host.write("/etc/ssl/ca.crt", authority.cert_pem.bytes().decode())
    host.write("/etc/dispatcher/secrets/mqtt", password("dispatcher"))
    host.write("/etc/prometheus/dispatcher.key", KEYS["monitor"])
    host.write("/etc/dispatcher/dispatcher.yaml", with_keys(host.localise((DEPLOY / config).read_text())))
    host.install(DEPLOY / "agent.yaml", "/etc/dispatcher/agents/edge-1.yaml")
    host.install(DEPLOY / "mosquitto", "/etc/mosquitto")
    host.install(DEPLOY / "prometheus", "/etc/prometheus")

    logins = [*re.findall(r"^user (.+)$", (DEPLOY / "mosquitto/acl").read_text(), re.M), *unlisted_logins]
    passwords = host.write("/etc/mosquitto/passwords", "".join(f"{one}:{password(one)}\n" for one in logins))
    passwords.chmod(0o600)
    subprocess.run([require("mosquitto_passwd"), "-U", passwords], check=True)
    return host, authority


class Compose:
    """A copy of the Compose stack after `setup.sh`. Each service's mounts and secrets go in a `Machine`."""

    def __init__(self, folder):
        require("openssl")
        self._folder = Path(folder)
        copy = shutil.copytree(DEPLOY, self._folder / "deploy", ignore=shutil.ignore_patterns("local"))
        self.directory = copy / "compose"
        self.set_up()
        self.file = yaml.safe_load((self.directory / "compose.yaml").read_text())
        self.ports = Ports()

    def set_up(self):
        subprocess.run([self.directory / "setup.sh"], check=True, capture_output=True)

    def secret(self, name):
        return (self.directory / "local" / name).read_text().strip()

    def container(self, name):
        service, machine = self.file["services"][name], Machine(self._folder / name, self.ports)
        for volume in service["volumes"]:
            source, target = volume.split(":")[:2]
            if source.startswith("."):
                machine.install(self.directory / source, target)
            else:
                machine.path(target).mkdir(parents=True)
        for secret in service["secrets"]:
            source, target = (secret, secret) if isinstance(secret, str) else secret.values()
            machine.install(self.directory / self.file["secrets"][source]["file"], f"/run/secrets/{target}")
        if "hostname" in service:
            with machine.path(service["command"][-1]).open("a") as config:
                config.write(f"name: {service['hostname']}\n")
        return machine

    def running(self, name, port=None):
        service = self.file["services"][name]
        command = [*service.get("entrypoint", ["dispatcher"]), *service["command"]]
        return self.container(name).running(*command, port=port)
