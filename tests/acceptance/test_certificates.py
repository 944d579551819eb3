"""The daemon's own certificate: renewing it, and reaching it from its own machine."""

import ssl
import subprocess
import sys

import pytest
import trustme

from dispatcher.config.certificates import self_signed
from tests.support.daemon import Daemon

CONFIG = {
    "slot": "50ms",
    "capacity": 1,
    "networks": {"n": {"capacity": 1, "default_user": {}}},
    "http": {"tls": {"cert": "server.crt", "key": "server.key"}},
}


def install(folder, certificate, key):
    (folder / "server.crt").write_bytes(certificate)
    (folder / "server.key").write_bytes(key)
    return certificate.decode()


def issue(folder, authority, name):
    """A chain through an intermediate authority, as public ones are."""
    issued = authority.create_child_ca().issue_cert(name)
    install(folder, b"".join(one.bytes() for one in issued.cert_chain_pems), issued.private_key_pem.bytes())
    return issued.cert_chain_pems[0].bytes().decode()


def daemon_in(folder):
    return Daemon(folder, CONFIG, tls=ssl._create_unverified_context())


def served(daemon):
    return ssl.get_server_certificate(("127.0.0.1", daemon.port))


def run(*arguments):
    command = [sys.executable, "-m", "dispatcher", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["dispatcher.example.com", "*.example.com"])
def test_commands_reach_a_named_certificate_and_a_reload_takes_its_renewal(tmp_path, name):
    authority, ca = trustme.CA(), tmp_path / "ca.crt"
    authority.cert_pem.write_to_path(ca)
    issue(tmp_path, authority, name)
    with daemon_in(tmp_path) as daemon:
        assert run("status", "--config", daemon.config_path).returncode == 0
        assert "give --url with the name" in run("status", "--url", daemon.url, "--ca", ca).stderr
        renewed = issue(tmp_path, authority, name)
        assert run("reload", "--config", daemon.config_path, "--ca", ca).stdout == "Reloaded.\n"
        assert served(daemon) == renewed


def test_a_renewal_that_cannot_be_used_leaves_the_old_certificate_in_service(tmp_path):
    old = install(tmp_path, *self_signed(["localhost"]))
    with daemon_in(tmp_path) as daemon:
        (tmp_path / "server.crt").write_bytes(self_signed(["localhost"])[0])
        refusal = daemon.request("POST", "/v1/reload")
        assert refusal.status == 422 and "server.key must be" in refusal.json["error"]["message"]
        assert served(daemon) == old
        # What answers there doesn't have the certificate that the config names, so it gets no key.
        assert "--ca" in run("status", "--config", daemon.config_path).stderr
