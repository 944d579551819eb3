"""The files in deploy/ and examples/, against their validators and against each other."""

import configparser
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from dispatcher.cli.main import main
from dispatcher.config.fields import parse_duration
from tests.support.deployment import DEPLOY, Compose, Machine, Ports, production_host
from tests.support.programs import ROOT, require

BIN = Path(sys.executable).parent
NPM_PACKAGES = ["@grafana/schema@13.2.3", "typescript@5.9.3"]
UNITS = ["dispatcher.service", "dispatcher-agent@.service", "dispatcher-join.service"]
SECRETS = {
    "MQTT_PASSWORD": "unused",
    "MQTT_URL": "mqtt://127.0.0.1:1",
    "STORE_URL": "postgresql://127.0.0.1:1/unused",
}
CONFIGS = sorted(
    path.relative_to(ROOT)
    for path in (*ROOT.glob("config.*.yaml"), *(ROOT / "examples").rglob("*.yaml"), *DEPLOY.rglob("*.yaml"))
    if re.search(r"^(networks?|engines):", path.read_text(), re.MULTILINE)
    and path.name != "compose.yaml"
    and "local" not in path.relative_to(ROOT).parts
)


def run(program, *arguments, **options):
    done = subprocess.run([require(program, BIN), *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def unit(name):
    parser = configparser.ConfigParser(strict=False, interpolation=None)
    parser.read(DEPLOY / "systemd" / name)
    return parser["Service"]


@pytest.mark.parametrize("name", CONFIGS, ids=str)
def test_every_shipped_config_passes_check(name, tmp_path):
    path = ROOT / name
    if name.parts[0] == "deploy":  # with the files that its host would have
        host = Machine(tmp_path, Ports())
        for file in ("/run/secrets/mqtt", "/secrets/mqtt", "/tls/server.crt", "/tls/server.key"):
            host.write(file, "unused")
        path = host.write("/config.yaml", path.read_text().replace("/run/", f"{tmp_path}/run/"))
    result = CliRunner().invoke(main, ["check", "--config", str(path)], env=SECRETS)
    assert result.exit_code == 0, result.output


def test_units_wait_for_a_graceful_stop():
    daemon, agent, _ = map(unit, UNITS)
    assert int(daemon["TimeoutStopSec"]) > parse_duration(load("prod.yaml")["jobs"]["stop_grace"])
    assert int(agent["TimeoutStopSec"]) >= parse_duration(load("agent.yaml")["grace"]) + 25
    assert daemon["KillMode"] == agent["KillMode"] == "mixed"


def test_compose_publishes_only_on_loopback():
    ports = [
        port for one in load("compose/compose.yaml")["services"].values() for port in one.get("ports", ())
    ]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


def test_promtool_accepts_both_prometheus_configs(tmp_path):
    for machine in (production_host(tmp_path / "host")[0], Compose(tmp_path).container("prometheus")):
        config = machine.path("/etc/prometheus/prometheus.yml")
        assert "rules found" in run("promtool", "check", "config", "--lint-fatal", config)


@pytest.mark.validators
@pytest.mark.parametrize("name", UNITS)
def test_systemd_accepts_the_unit_and_finds_it_confined(name, tmp_path):
    path = tmp_path / name
    path.write_text((DEPLOY / "systemd" / name).read_text().replace("/opt/dispatcher/bin", str(BIN)))
    # It exits with 0 after a key or value that it ignores, so it must also be silent about this file.
    assert "dispatcher" not in run("systemd-analyze", "verify", path)
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", path)  # an exposure of 2 in 10


@pytest.mark.validators
def test_the_dockerfile_passes_hadolint_and_drops_root():
    run("hadolint", DEPLOY / "Dockerfile")
    assert re.findall(r"^USER (.+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["10001:10001"]


@pytest.mark.validators
def test_the_compose_file_fits_the_specification_and_its_mounts_exist(tmp_path):
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose/compose.yaml")
    compose = Compose(tmp_path)
    grafana = compose.container("grafana")
    (provider,) = yaml.safe_load(
        grafana.path("/etc/grafana/provisioning/dashboards/dispatcher.yaml").read_text()
    )["providers"]
    assert os.listdir(provider["options"]["path"]) == ["dispatcher.json"]


@pytest.mark.validators
def test_the_kubernetes_manifests_fit_the_schemas_and_never_wait_for_a_standby(tmp_path):
    rendered = tmp_path / "rendered.yaml"
    rendered.write_bytes(subprocess.check_output([require("kubectl"), "kustomize", DEPLOY / "kubernetes"]))
    objects = list(yaml.safe_load_all(rendered.read_text()))
    assert run("kubernetes-validate", "--strict", rendered).count(" passed ") == len(objects)

    pods = [one["spec"]["template"] for one in objects if one["kind"] == "Deployment"]
    assert "/readyz" not in json.dumps(pods)
    for one in objects:
        if selector := one.get("spec", {}).get("selector"):
            assert selector.get("matchLabels", selector) in [pod["metadata"]["labels"] for pod in pods]
    mounted = {volume["configMap"]["name"] for pod in pods for volume in pod["spec"]["volumes"]}
    assert mounted == {one["metadata"]["name"] for one in objects if one["kind"] == "ConfigMap"}


@pytest.mark.validators
def test_the_dashboard_fits_grafanas_types(tmp_path):
    options = ["--no-save", "--no-package-lock", "--ignore-scripts", "--no-audit", "--prefer-offline"]
    run("npm", "install", "--prefix", tmp_path, *options, *NPM_PACKAGES)
    dashboard = (DEPLOY / "grafana/dispatcher.json").read_text()
    types = (ROOT / "tests/support/grafana_dashboard.ts").read_text()
    versions = {
        "shipped": dashboard,
        "misspelt": dashboard.replace('"lineWidth"', '"lineWidht"', 1),
        "mistyped": dashboard.replace('"placement": "bottom"', '"placement": "below"', 1),
    }
    for name, text in versions.items():
        (tmp_path / f"{name}.ts").write_text(f"{types}\nexport const dashboard: Checked = {text};\n")
    flags = "--strict --noEmit --skipLibCheck --target es2022 --module esnext --moduleResolution bundler"
    command = [tmp_path / "node_modules/.bin/tsc", *flags.split(), *(f"{name}.ts" for name in versions)]
    errors = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert set(re.findall(r"^(\w+)\.ts\(", errors, re.MULTILINE)) == {"misspelt", "mistyped"}, errors


def test_the_configs_allow_the_agents_that_the_acl_has():
    in_acl = re.findall(r"agents/(.+)/reports", (ROOT / "deploy/mosquitto/acl").read_text())
    for name in ("prod-broker.yaml", "compose/dispatcher.yaml"):
        networks = yaml.safe_load((ROOT / "deploy" / name).read_text())["networks"]
        assert [agent for network in networks.values() for agent in network["agents"]] == in_acl
