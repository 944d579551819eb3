"""In the folder that `dispatcher init --shared` wrote, the commands need no options."""

from pathlib import Path

import pytest

from tests.support.commands import run
from tests.support.daemon import Process
from tests.support.programs import eventually, free_port


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPATCHER_URL", raising=False)
    monkeypatch.delenv("DISPATCHER_API_KEY", raising=False)
    monkeypatch.setattr("dispatcher.cli.connect._DEFAULT_URL", f"http://127.0.0.1:{free_port()}/default")
    warned = run("init", "--shared", "--engine", f"http://127.0.0.1:{free_port()}").stderr
    assert "is down, or has no model" in warned
    return tmp_path / "config.yaml"


def listen(config, address):
    config.write_text(config.read_text().replace("0.0.0.0:8443", address))


def test_the_commands_find_its_daemon_and_its_key_unless_they_are_given_others(config, monkeypatch):
    listen(config, f"127.0.0.1:{free_port()}")
    daemon = Process(config.parent, "daemon", {}, [])
    daemon.config_path = config
    with daemon:
        eventually(lambda: '"leading"' in daemon.log)
        key = next(word for word in run("user", "add", "ann").stdout.split() if word.startswith("dsp_"))
        assert "dispatcher join https://" in run("invite", "gpu-2").stdout

        monkeypatch.chdir(config.parent.parent)
        assert "--config" in run("usage", status=3).stderr
        assert "ann" in run("user", "list", "--config", config).stdout

        monkeypatch.chdir(config.parent)
        monkeypatch.setenv("DISPATCHER_API_KEY", key)
        run("user", "add", "bob", status=1)
        monkeypatch.setenv("DISPATCHER_URL", f"http://127.0.0.1:{free_port()}/other")
        assert "/other" in run("usage", status=3).stderr


def test_a_config_that_merely_lies_here_sends_no_key_to_another_host(config):
    listen(config, "elsewhere.invalid:8443")
    assert "/default" in run("usage", status=3).stderr


def test_a_config_with_no_key_beside_it_is_used_only_when_named(config):
    listen(config, f"127.0.0.1:{free_port()}")
    Path("operator.key").unlink()
    assert "/default" in run("usage", status=3).stderr
