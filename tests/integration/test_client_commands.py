"""submit, status, explain, cancel, reload and drain, against real daemons."""

import contextlib
import json
import signal
import socket
import ssl
import subprocess
import sys

import pytest
import trustme
from click.testing import CliRunner

from dispatcher.cli.main import main
from dispatcher.config.keys import hash_key
from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto


def config(**networks):
    anybody = {"capacity": 1, "default_user": {"weight": 1}}
    return {
        "slot": "20ms",
        "capacity": 8,
        "networks": {name: anybody | extra for name, extra in networks.items()},
    }


def run(url, *arguments, key=None, stdin=None):
    environment = {"DISPATCHER_URL": url, "DISPATCHER_API_KEY": key}
    arguments = [str(argument) for argument in arguments]
    return CliRunner().invoke(main, arguments, stdin, environment, catch_exceptions=False)


@contextlib.contextmanager
def start(daemon, *arguments):
    def hear_ctrl_c():  # a test run that was started in the background ignores it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-m", "dispatcher", *arguments, "--url", daemon.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """`echo` returns its payload, `fails` always does, and `idle` has no agent."""
    folder = tmp_path_factory.mktemp("client")
    with Mosquitto(folder) as broker:
        settings = config(echo={}, fails={}, idle={})
        failing = ["sh", "-c", "exit 3"]
        with (
            Daemon(folder, {**settings, "mqtt": {"url": broker.url}}) as daemon,
            Agent(folder, broker.url, "rack/1 é", "echo", {"name": "process", "command": ["cat"]}),
            Agent(folder, broker.url, "broken", "fails", {"name": "process", "command": failing}),
        ):
            daemon.wait_for_agents(2)
            yield daemon


def echoed(daemon, *arguments, stdin=None):
    result = run(daemon.url, "submit", "-u", "me", "-n", "echo", "--wait", *arguments, stdin=stdin)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["stdout"]


@pytest.mark.parametrize(
    ("arguments", "received"),
    [
        (["Zoë says hi"], "Zoë says hi"),
        (['{"a": [1, 2]}'], '{"a":[1,2]}'),
        (["007"], "007"),
        (["NaN"], "NaN"),
        (["--text", '{"a": [1'], '{"a": [1'),
    ],
)
def test_the_payload_is_json_or_text(daemon, arguments, received):
    assert echoed(daemon, *arguments) == received


def test_the_payload_may_come_from_a_windows_file_or_stdin(daemon, tmp_path):
    saved = '{"name":\r\n"Zoë"}'.encode("utf-16")
    (tmp_path / "job.json").write_bytes(saved)
    assert echoed(daemon, "--file", tmp_path / "job.json") == '{"name":"Zoë"}'
    assert echoed(daemon, "-", stdin=saved) == '{"name":"Zoë"}'


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["submit", "-u", "me", "-n", "echo", '{"a": 1'], 2, "not valid JSON"),
        (["submit", "-u", "me", "-n", "echo", "[1e999]"], 2, "infinity"),
        (["submit", "-u", "me", "-n", "echo"], 2, "Give the payload"),
        (["submit", "-n", "echo", "x"], 2, "--user"),
        (["submit", "-u", "me", "-n", "echo", "x", "--deadline", "soon"], 2, "duration"),
        (["submit", "-u", "me", "-n", "absent", "x"], 1, "absent"),
        (["submit", "-u", "me", "-n", "fails", "x", "--wait"], 1, "failed"),
        (["submit", "-u", "late", "-n", "idle", "x", "--wait", "--deadline", "50ms"], 1, "deadline"),
        (["status", "../status"], 1, "no such job"),
        (["cancel", ""], 2, "empty"),
        (["drain", "nobody"], 1, "nobody"),
    ],
)
def test_a_failure_has_a_status_and_a_cause(daemon, arguments, status, cause):
    result = run(daemon.url, *arguments)
    assert result.exit_code == status and cause in result.stderr


def test_a_waiting_job_can_be_followed_explained_and_cancelled(daemon):
    submit = ["submit", "-u", "[red]ann", "-n", "idle", "x"]
    job = run(daemon.url, *submit, "--idempotency-key", "première").stdout.strip()
    assert run(daemon.url, *submit, "--idempotency-key", "première").stdout.strip() == job
    assert run(daemon.url, *submit).exit_code == 4
    assert run(daemon.url, "status", job, "--timeout", "50ms").exit_code == 5

    overview = [line.split() for line in run(daemon.url, "status").stdout.splitlines()]
    assert [job, "[red]ann", "idle", "queued"] in [line[:4] for line in overview]
    explanation = run(daemon.url, "explain", job).stdout
    assert "idle has no agent" in explanation and "submitted" in explanation

    assert run(daemon.url, "cancel", job).exit_code == 0
    assert json.loads(run(daemon.url, "status", job, "--json").stdout)["state"] == "cancelled"


def test_a_completed_job_shows_its_result_is_listed_and_cannot_be_cancelled(daemon, monkeypatch):
    monkeypatch.setattr("dispatcher.cli.status._LONGEST_PAGE", 1)
    jobs = [daemon.job(daemon.submit("lister", "echo", f"text {n}"), wait=60)["id"] for n in range(3)]
    assert "text 0" in run(daemon.url, "status", jobs[0]).stdout
    listed = run(daemon.url, "status", "--user", "lister", "--state", "completed", "--limit", 2)
    assert [line.split()[0] for line in listed.stdout.splitlines()] == ["JOB", jobs[2], jobs[1]]
    assert "--limit" in listed.stderr
    late = run(daemon.url, "cancel", jobs[0])
    assert late.exit_code == 1 and "already completed" in late.stderr


def test_a_name_cannot_reorder_the_terminals_text(daemon):
    job = daemon.submit("a\u202eb", "idle")
    assert "a\\u202eb" in run(daemon.url, "status", job).stdout


def test_drain_takes_an_agent_out_and_undo_puts_it_back(daemon):
    assert "can be stopped" in run(daemon.url, "drain", "rack/1 é", "--wait").stdout
    job = daemon.submit("drainer", "echo")
    assert "no agent" in run(daemon.url, "explain", job).stdout
    assert run(daemon.url, "drain", "rack/1 é", "--undo").exit_code == 0
    assert run(daemon.url, "status", job, "--wait").exit_code == 0


def test_drain_waits_for_a_job_that_cannot_move(daemon, tmp_path):
    backend = {"name": "process", "command": ["sleep", "600"]}
    with Agent(tmp_path, daemon.config["mqtt"]["url"], "slow", "fails", backend):
        run(daemon.url, "drain", "broken", "--wait")
        job = daemon.submit("sleeper", "fails")
        daemon.wait_for_state(job, "running")
        assert run(daemon.url, "drain", "slow", "--timeout", "100ms").exit_code == 5
        with start(daemon, "drain", "slow", "--wait") as waiter:
            waiter.stderr.readline()
            waiter.send_signal(signal.SIGINT)
            assert (waiter.wait(60), waiter.stderr.read()) == (130, "Stopped waiting; the drain goes on.\n")
        with start(daemon, "drain", "slow", "--wait") as waiter:
            assert "Waiting for 1 job" in waiter.stderr.readline()
            run(daemon.url, "cancel", job)
            assert waiter.wait(60) == 0
    run(daemon.url, "drain", "broken", "--undo")


def test_reload_finds_the_daemon_from_a_broken_config_and_relays_its_fault(daemon, refusing_url):
    daemon.config_path.write_text(daemon.config_path.read_text().replace("capacity: 8", "capacty: 8"))
    refused = run(refusing_url, "reload", "--config", daemon.config_path)
    daemon.save_config()
    assert refused.exit_code == 2 and ":2: capacty: unknown key" in refused.stderr
    assert run(daemon.url, "reload").stdout == "Reloaded.\n"


def test_ctrl_c_ends_a_wait_and_says_that_the_job_goes_on(daemon):
    with start(daemon, "submit", "-u", "patient", "-n", "idle", "x", "--wait") as waiter:
        job = waiter.stderr.readline().split()[-1]
        waiter.send_signal(signal.SIGINT)
        assert (waiter.wait(60), waiter.stderr.read()) == (130, f"Stopped waiting; job {job} goes on.\n")
    assert daemon.job(job)["state"] == "queued"


def test_a_wait_rides_out_a_restart(tmp_path):
    with (
        Daemon(tmp_path, config(idle={})) as daemon,
        start(daemon, "submit", "-u", "me", "-n", "idle", "x", "--timeout", "100s") as waiter,
    ):
        job = waiter.stderr.readline().split()[-1]
        daemon.kill()
        notice = waiter.stderr.readline()
        assert notice.startswith("Retrying") and "restarting" in notice and "https" not in notice
        daemon.start()
        run(daemon.url, "cancel", job)
        assert waiter.wait(60) == 1 and "was cancelled" in waiter.stderr.read()


@pytest.fixture
def refusing_url():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def test_a_daemon_that_is_down_is_named(refusing_url):
    result = run(refusing_url, "status")
    assert result.exit_code == 3 and refusing_url in result.stderr and "--url" in result.stderr


@pytest.mark.parametrize("form", ["ftp://{}", "http://me:hunter2@{}", "http://{}x", "http://"])
def test_a_malformed_url_is_refused_unrepeated(refusing_url, form):
    result = run(form.format(refusing_url.removeprefix("http://")), "status")
    assert result.exit_code == 2 and "hunter2" not in result.stderr


def test_keys_and_tls(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    (tmp_path / "key").write_text("\ufeffanns-key\r\n")
    settings = {
        **config(idle={}),
        "http": {"tls": {"cert": "server.pem", "key": "server.pem"}},
        "auth": {"keys": [{"user": "ann", "hash": hash_key("anns-key")}]},
    }
    trusted = ["--ca", tmp_path / "ca.pem"]
    with Daemon(tmp_path, settings, tls=ssl.create_default_context(cafile=trusted[1])) as daemon:
        submitted = run(
            daemon.url, "submit", "-n", "idle", "x", "--json", "--key-file", tmp_path / "key", *trusted
        )
        assert json.loads(submitted.stdout)["user"] == "ann"
        assert "operator" in run(daemon.url, "reload", *trusted, key="anns-key").stderr
        assert "DISPATCHER_API_KEY" in run(daemon.url, "status", *trusted).stderr
        assert "--ca" in run(daemon.url, "status", key="anns-key").stderr
        assert "https://" in run(daemon.url.replace("https", "http"), "status").stderr
