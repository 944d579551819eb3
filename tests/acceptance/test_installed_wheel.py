"""A clean copy of the tree, installed from a wheel and from a git URL, and used away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
import yaml

from tests.support.browser import chromium
from tests.support.deployment import Machine, Ports
from tests.support.mosquitto import Mosquitto
from tests.support.programs import ROOT, eventually, require

pytestmark = pytest.mark.validators

PACKAGES = ("dispatcher", "policies")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(root):
    paths = (path for package in PACKAGES for path in (root / package).rglob("*") if path.is_file())
    return {path.relative_to(root) for path in paths if "__pycache__" not in path.parts}


@pytest.fixture(scope="module", params=["wheel", "git"])
def dispatcher(request, tmp_path_factory):
    """The installed command."""
    folder = tmp_path_factory.mktemp("wheel")
    source, environment = folder / "source", folder / "venv"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = (sys.executable, "-m", "pip", "--quiet")
    if request.param == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", folder, source)
        (origin,) = folder.glob("*.whl")
    else:
        shutil.copy(ROOT / ".gitignore", source)
        git = (require("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com")
        for step in (["init"], ["add", "."], ["commit", "--message", "All"]):
            run(*git, *step)
        origin = f"git+{source.as_uri()}"
    venv.create(environment)
    run(*pip, "--python", environment / "bin/python", "install", "--no-deps", origin)

    (site,) = environment.glob("lib/*/site-packages")
    assert files_in(site) == files_in(source)
    shutil.rmtree(source)
    # This lends the dependencies. It doesn't run the .pth file that points at the checkout.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    where = "import dispatcher, policies; print(dispatcher.__file__, policies.__file__, sep='\\n')"
    found = run(environment / "bin/python", "-c", where, cwd=folder).splitlines()
    assert all(Path(path).is_relative_to(site) for path in found)
    return str(environment / "bin/dispatcher")


def test_init_writes_configs_that_run_a_daemon_an_agent_and_the_page(dispatcher, tmp_path):
    host = Machine(tmp_path / "host", Ports())
    run(dispatcher, "init", cwd=host.root)
    run(dispatcher, "init", "--agent", cwd=host.root)
    with Mosquitto(tmp_path) as broker:
        host.ports[1883] = broker.port
        config = yaml.safe_load(host.localise(host.path("/config.yaml").read_text()))
        del config["networks"]["chat"]["simulate"]
        host.write("/config.yaml", yaml.safe_dump({**config, "mqtt": {"url": broker.url}}))
        host.install(host.path("/agent.yaml"), "/agent.yaml")
        with (
            host.running(dispatcher, "agent", "--config", "agent.yaml"),
            host.running(dispatcher, "--config", "config.yaml", port=8080),
            chromium(tmp_path / "profile") as tab,
        ):
            daemon = host.client(8080, None)
            eventually(daemon.is_ready)
            assert daemon.job(daemon.submit("me", "chat", "hello"), wait=60)["result"]["stdout"] == "HELLO"
            assert "/v1/jobs" in daemon.get("/openapi.json")["paths"]
            tab.open(daemon.url)
            tab.wait_for(".machine .agent", os.uname().nodename)
            assert tab.errors() == []


def test_the_starting_config_runs_as_it_is_with_no_broker(dispatcher, tmp_path):
    host = Machine(tmp_path, Ports())
    host.write("/config.yaml", host.localise(run(dispatcher, "init", "-", cwd=tmp_path)))
    with host.running(dispatcher, "--config", "config.yaml", "--demo", port=8080):
        daemon = host.client(8080, None)
        eventually(lambda: daemon.metric("dispatcher_jobs_finished_total", state="completed"), 60, 0.2)


def test_replay_writes_its_figures_and_its_report(dispatcher, tmp_path):
    run(dispatcher, "init", cwd=tmp_path)
    options = "--config config.yaml --policy wimwf,fifo --slots 4000 --seed 1 --json --report report.html"
    result = json.loads(run(dispatcher, "replay", *options.split(), cwd=tmp_path))
    assert 0 < result["policies"]["wimwf"]["weighted_age"] < result["policies"]["fifo"]["weighted_age"]
    assert "wimwf" in (tmp_path / "report.html").read_text()
