"""check, init, key, schema and the command group, run as a user runs them."""

import json
import os
import re
import subprocess
import sys

import pytest
import yaml
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from dispatcher.cli.main import main
from dispatcher.config.keys import hash_key
from tests.support.config_files import EXAMPLE, MINIMAL, load_text, with_users, write
from tests.support.programs import ROOT

SHIPPED = {
    str(path.relative_to(ROOT)): settings
    for pattern in ("*.yaml", "examples/**/*.yaml", "deploy/**/*.yaml", "dispatcher/config/*.yaml")
    for path in sorted(ROOT.glob(pattern))
    for settings in yaml.safe_load_all(path.read_bytes())
    if isinstance(settings, dict) and {"slot", "backend"} & settings.keys()
}


def run(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def validator(*flags):
    schema = json.loads(run("schema", *flags).stdout)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_what_check_prints_is_the_same_config(tmp_path, flags):
    text = with_users("no: {arrival: 1e-2}", "007:", "'null':") + "    service: {pmf: [0.3333333, 0.6666666]}"
    result = run("check", "--config", write(tmp_path, text), *flags)
    assert result.exit_code == 0
    assert load_text(tmp_path, result.stdout) == load_text(tmp_path, text)


def test_check_hides_secrets(tmp_path):
    text = f"{MINIMAL}mqtt: {{url: 'mqtt://app:hunter2@broker'}}"
    result = run("--config", write(tmp_path, text), "check")
    assert "mqtt://app:********@broker" in result.stdout and "hunter2" not in result.output


def test_a_bad_config_exits_2_with_file_line_key_and_remedy(tmp_path):
    path = write(tmp_path, with_users("ops: {wieght: 2}"))
    result = run("check", "--config", path, "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr == f"{path}:7: networks.chat.users.ops.wieght: unknown key; did you mean `weight`?\n"


@pytest.mark.parametrize(
    ("backend", "problem"),
    [
        ("", "1: backend: is required"),
        (
            "backend: {name: process, comand: [cat]}",
            "3: backend.comand: unknown key; did you mean `command`?",
        ),
    ],
)
def test_check_knows_an_agents_config(tmp_path, backend, problem):
    result = run("check", "--config", write(tmp_path, f"network: a\nmqtt: {{url: 'mqtt://b'}}\n{backend}"))
    assert result.exit_code == 2 and problem in result.stderr


@pytest.mark.parametrize(("flags", "name"), [((), "config.yaml"), (("--agent",), "agent.yaml")])
def test_init_writes_a_valid_config_and_never_overwrites(tmp_path, monkeypatch, flags, name):
    monkeypatch.chdir(tmp_path)
    assert run("init", *flags).exit_code == 0
    assert run("check", "--config", name).exit_code == 0
    (tmp_path / name).write_text("mine")
    again = run("init", *flags, tmp_path)
    assert again.exit_code == 1 and "exists" in again.stderr
    assert (tmp_path / name).read_text() == "mine"


def test_init_writes_the_example():
    assert run("init", "-").stdout == EXAMPLE.read_text()


@pytest.mark.parametrize("user", ["ops", "no", "007", 'Zoë: "x" #1'])
def test_the_lines_that_key_prints_admit_that_key(tmp_path, user):
    result = run("key", user, "--role", "operator")
    [key] = result.stdout.splitlines()
    [lines] = [paragraph for paragraph in result.stderr.split("\n\n") if paragraph.startswith("auth:")]
    [entry] = load_text(tmp_path, MINIMAL + lines).auth.keys
    assert key not in result.stderr
    assert (entry.user, entry.role, entry.hash) == (user, "operator", hash_key(key))
    assert json.loads(run("key", user, "--json").stdout)["key"] != key


@pytest.mark.parametrize("role", ["user", "monitor", "operator"])
def test_key_warns_that_only_an_operator_can_reload(role):
    advice = run("key", "ann", "--role", role).stderr
    assert ("needs an operator's" in advice) == (role != "operator")
    assert "SIGHUP" in advice and "add only the entry" in advice


@pytest.mark.parametrize("command", [(), ("index",), ("replay",), ("export",), ("status",)])
def test_an_agents_config_is_not_taken_for_the_daemons(tmp_path, command):
    path = write(tmp_path, run("init", "--agent", "-").stdout)
    result = run(*command, "--config", path)
    [line] = result.stderr.splitlines()
    assert result.exit_code == 2 and f"run `dispatcher agent --config {path}`" in line


def test_the_daemons_config_is_not_taken_for_an_agents(tmp_path):
    path = write(tmp_path, MINIMAL)
    result = run("agent", "--config", path)
    [line] = result.stderr.splitlines()
    assert result.exit_code == 2 and f"run `dispatcher --config {path}`" in line


def test_a_stray_backend_in_the_daemons_config_is_only_an_unknown_key(tmp_path):
    assert "backend: unknown key" in run("index", "-c", write(tmp_path, f"{MINIMAL}backend: process")).stderr


def test_a_misspelt_command_gets_a_suggestion():
    result = run("stauts")
    assert result.exit_code == 2 and "Did you mean 'status'?" in result.stderr


def test_key_refuses_a_name_that_the_config_would():
    result = run("key", "a\nb")
    assert result.exit_code == 2 and "control characters" in result.stderr


@pytest.mark.parametrize(("flags", "name"), [((), "config"), (("--agent",), "agent")])
def test_the_committed_schema_is_current(flags, name):
    command, path = " ".join(("dispatcher schema", *flags)), f"docs/{name}.schema.json"
    assert json.loads((ROOT / path).read_text()) == validator(*flags).schema, f"run: {command} > {path}"


@pytest.mark.parametrize("name", SHIPPED)
def test_the_schema_accepts_every_shipped_config(name):
    validator(*["--agent"] * ("backend" in SHIPPED[name])).validate(SHIPPED[name])


def test_the_schema_accepts_the_loaders_shorthands(tmp_path, monkeypatch):
    monkeypatch.setenv("BROKER", "mqtt://broker")
    text = with_users("ops:", "dev: {arrival: 1e-2}") + (
        "policy: fifo\nhttp:\nlimits: {body_bytes: 1MiB}\njobs: {lease: 2}\n"
        "mqtt: {url: {env: BROKER}, username: 007, password: 1234}\n"
    )
    load_text(tmp_path, text)
    validator().validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "text",
    [
        with_users("ops: {wieght: 1}"),
        with_users("ops: {weight: 0}"),
        with_users("ops: {weight: heavy}"),
        MINIMAL.replace("100ms", "soon"),
        MINIMAL.replace("capacity: 2", "capacity: 0"),
        MINIMAL + "store: {url: {vault: x}}",
    ],
)
def test_the_schema_catches_mistakes(text):
    assert not validator().is_valid(yaml.safe_load(text))


@pytest.mark.parametrize(
    ("backend", "valid"),
    [
        ("simulated", True),
        ({"name": "mine", "anything": 1}, True),
        ({"name": "process", "command": ["sleep", 1]}, True),
        ({"name": "process", "comand": ["cat"]}, False),
    ],
)
def test_the_agents_schema_knows_each_backends_options(backend, valid):
    assert (
        validator("--agent").is_valid({"network": "a", "mqtt": {"url": "mqtt://b"}, "backend": backend})
        == valid
    )


def test_an_unusable_policy_on_the_command_line_exits_2(tmp_path):
    path = write(tmp_path, MINIMAL + "    service: {pmf: [0.5, 0.5]}")
    result = run("index", "--config", path, "--policy", "whittle")
    assert result.exit_code == 2 and "wimwf" in result.stderr


def test_every_listed_command_has_help():
    names = main.list_commands(None)
    assert all(f"\n  {name} " in run("--help").stdout for name in names)
    assert [name for name in names if run(name, "--help").exit_code] == []


def test_an_agents_config_is_checked_without_numpy():
    script = (
        "import sys; from dispatcher.cli.main import main; main(standalone_mode=False); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, "check", "-c", ROOT / "dispatcher/config/starter-agent.yaml"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "pydantic" in printed and "numpy" not in printed


def test_a_closed_pipe_is_not_an_error_worth_a_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        command = [sys.executable, "-m", "dispatcher", "schema"]
        assert subprocess.run(command, stdout=closed, stderr=subprocess.PIPE).stderr == b""


def test_the_manual_names_every_setting():
    schema = validator().schema
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    manual = (ROOT / "docs/reference/configuration.md").read_text()
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.]", manual)] == []
