"""Hosts on a network of their own, as network namespaces. Nothing outside can be reached from them."""

import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.programs import missing, require

_STAY = "sh", "-c", "echo ready; exec cat"  # until its input closes


class Host:
    def __init__(self, stack, command, address):
        self.address = address
        process = subprocess.Popen([*command, *_STAY], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.pid = stack.enter_context(process).pid
        if not process.stdout.readline():
            missing("this user can't make a network namespace")
        self.prefix = [
            require("nsenter"),
            f"--target={self.pid}",
            "--user",
            "--net",
            "--preserve-credentials",
        ]
        self.ip("link set lo up")

    def run(self, *command, **options):
        done = subprocess.run([*self.prefix, *map(str, command)], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    @contextmanager
    def running(self, *command, **options):
        with subprocess.Popen([*self.prefix, *map(str, command)], **options) as process:
            try:
                yield process
            finally:
                process.kill()

    def ip(self, words):
        self.run(require("ip"), *words.split())

    def listens(self, port):
        sockets = (line.split() for line in Path(f"/proc/{self.pid}/net/tcp").read_text().splitlines())
        return any(one[1].endswith(f":{port:04X}") and one[3] == "0A" for one in sockets)


class Network(ExitStack):
    """`hub` has a bridge, to which each host from `add` has a cable."""

    def __enter__(self):
        super().__enter__()
        self._count = 1
        self.hub = Host(self, [require("unshare"), "--map-root-user", "--net"], "10.27.0.1")
        for words in ("link add lan type bridge", "address add 10.27.0.1/24 dev lan", "link set lan up"):
            self.hub.ip(words)
        return self

    def add(self):
        self._count += 1
        host = Host(self, [*self.hub.prefix, require("unshare"), "--net"], f"10.27.0.{self._count}")
        self.hub.ip(f"link add to{host.pid} type veth peer name eth0 netns {host.pid}")
        self.hub.ip(f"link set to{host.pid} up")
        self.plug(host, True)
        host.ip(f"address add {host.address}/24 dev eth0")
        host.ip("link set eth0 up")
        return host

    def plug(self, host, is_in):
        """While it is out, packets vanish, and neither end is told."""
        self.hub.ip(f"link set to{host.pid} {'master lan' if is_in else 'nomaster'}")
