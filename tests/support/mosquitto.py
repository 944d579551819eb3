"""A real Mosquitto on a free loopback port."""

import getpass
import os
import signal
import subprocess
from pathlib import Path

from tests.support.programs import eventually, free_port, listening, require


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker:` then use `broker.url`.

    `lines` are added to the config after the listener, so they can give it TLS or an ACL.
    With `passwords`, a mapping from login to password, anonymous clients are refused.
    """

    def __init__(self, folder, *lines, passwords=None):
        self._program = require("mosquitto")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        self._folder = Path(folder) / f"mosquitto-{self.port}"
        self._folder.mkdir(parents=True, exist_ok=True)
        self.log = self._folder / "log"
        self._config = self._folder / "mosquitto.conf"
        settings = [
            # Under root it would become `mosquitto`, who can't read the test's files.
            *([f"user {getpass.getuser()}"] if os.geteuid() == 0 else []),
            "set_tcp_nodelay true",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if passwords else 'true'}",
            *([f"password_file {self._hash(passwords)}"] if passwords else []),
            *lines,
        ]
        self._config.write_text("\n".join(settings) + "\n")

    def _hash(self, passwords):
        path = self._folder / "passwords"
        path.touch(mode=0o600)
        for login, password in passwords.items():
            subprocess.run([require("mosquitto_passwd"), "-b", path, login, password], check=True)
        return path

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen([self._program, "-c", self._config], stdout=log, stderr=log)
        eventually(lambda: self.process.poll() is not None or listening(self.port))
        assert self.process.poll() is None, self.log.read_text()
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def restart(self):
        self.kill()
        self.start()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()
