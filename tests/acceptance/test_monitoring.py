"""The Compose stack's programs and files, run without containers, and watched by real Prometheus."""

import json
import re
import subprocess
from collections import defaultdict
from contextlib import ExitStack
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from dispatcher.daemon.observation.advice import HIGH_REREADING, advice, more_cache
from tests.support.deployment import DEPLOY, Compose
from tests.support.engines import ScriptedEngine
from tests.support.programs import ROOT, eventually, require

DASHBOARD = json.loads((DEPLOY / "grafana/dispatcher.json").read_text())
RULES = [
    rule
    for group in yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    for rule in group["rules"]
]
MANUAL = (ROOT / "docs/how-to/monitoring.md").read_text()
VARIABLES = {"$job": "dispatcher", "$network": ".*", "$__rate_interval": "1m"}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    require("mosquitto")
    compose = Compose(tmp_path_factory.mktemp("stack"))
    config = compose.directory / "local/config/dispatcher.yaml"
    llamacpp = ScriptedEngine("llamacpp")
    llamacpp.facts = {"default_generation_settings": {"n_ctx": 4096}, "total_slots": 3}
    sample = {"generation_settings": {}, "completion_probabilities": [{"top_logprobs": []}]}
    llamacpp.routes["/completion"] = lambda _: (200, sample)
    llamacpp.routes["/slots/0"] = lambda _: (400, {"error": {"message": "Invalid action"}})  # it can save
    llamacpp.routes["/lora-adapters"] = lambda _: b"[]"
    engines = "  llm: {capacity: 1, default_user: {weight: 100}, simulate: {engines: [{}]}}\n"
    engines += f"  slotted: {{capacity: 1, default_user: {{}}, engines: ['{llamacpp.backend['url']}']}}\n"
    config.write_text(config.read_text().replace("networks:\n", "networks:\n" + engines))
    with ExitStack() as running:
        running.enter_context(llamacpp)
        running.enter_context(compose.running("mosquitto", port=1883))
        monitor = compose.container("prometheus")
        config = monitor.path("/etc/prometheus/prometheus.yml")
        config.write_text(re.sub(r"_interval: \d+s", "_interval: 1s", config.read_text()))
        running.enter_context(monitor.prometheus())
        running.enter_context(compose.running("edge-1"))
        running.enter_context(compose.running("edge-2"))
        running.enter_context(compose.running("dispatcher", port=8080))
        daemon = monitor.client(8080, compose.secret("operator-key"))
        eventually(daemon.is_ready)
        daemon.wait_for_agents(4)
        chat(daemon)
        yield SimpleNamespace(daemon=daemon, prometheus=monitor.client(9090, None))


def chat(daemon):
    body = {"model": "llm", "messages": [{"role": "user", "content": "Answer in 5 words."}]}
    assert daemon.request("POST", "/v1/chat/completions", body).status == 200


def query(stack, expression):
    """The series that have a number."""
    for name, value in VARIABLES.items():
        expression = expression.replace(name, value)
    result = stack.prometheus.get(f"/api/v1/query?{urlencode({'query': expression})}")["data"]["result"]
    return [series for series in result if series["value"][1] != "NaN"]


def test_every_dashboard_query_and_recording_rule_returns_data(stack):
    panels = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]
    variables = [
        re.fullmatch(r"label_values\((.+), \w+\)", v["query"]) for v in DASHBOARD["templating"]["list"]
    ]
    empty = {*panels, *(match[1] for match in variables if match)}
    empty |= {rule["record"] for rule in RULES if "record" in rule}
    assert len(empty) > 30

    def all_have_data():
        stack.daemon.request("GET", "/v1/jobs", key="wrong")  # something for the panel of refusals
        chat(stack.daemon)
        empty.difference_update([expression for expression in empty if query(stack, expression)])
        return not empty

    try:
        eventually(all_have_data, timeout=80, interval=0.5)
    finally:
        print("without data:", *empty, sep="\n")
    assert query(stack, 'up{job="dispatcher"} == 1')
    assert not query(stack, 'ALERTS{alertstate="firing"}')
    groups = stack.prometheus.get("/api/v1/rules")["data"]["groups"]
    assert not [rule["name"] for group in groups for rule in group["rules"] if rule["health"] == "err"]


def test_rules_name_only_metrics_and_label_values_that_exist(stack):
    text = " ".join(rule["expr"] for rule in RULES)
    selectors = set(re.findall(r"(?<![\w:])dispatcher_\w+(?:\{[^}]*\})?", text))
    assert len(selectors) > 10
    for selector in selectors:
        eventually(lambda selector=selector: query(stack, selector), interval=0.2)


def test_the_manual_lists_exactly_the_metrics_that_are_served(stack):
    eventually(lambda: stack.daemon.metric("dispatcher_lower_bound_slots"), timeout=80, interval=0.2)
    served, labels = {}, defaultdict(set)
    for family in text_string_to_metric_families(stack.daemon.request("GET", "/metrics").body.decode()):
        name = family.name + ("_total" if family.type == "counter" else "")
        for sample in family.samples:
            labels[name] |= sample.labels.keys() - {"le"}
        if name.startswith("dispatcher_"):
            served[name] = family.type, labels[name]
    rows = re.findall(r"^\| `(dispatcher_\w+)(?:\{(.+?)\})?` \| (\w+) \|", MANUAL, re.MULTILINE)
    assert {name: (kind, set(re.findall(r"\w+", names))) for name, names, kind in rows} == served


def test_each_engine_has_its_own_room_and_remedy(stack):
    def by_network(expression):
        return {series["metric"]["network"]: series for series in query(stack, expression)}

    eventually(lambda: len(by_network("dispatcher_engine_info")) == 2, interval=0.2)
    for unit, expected in (("slots", {"slotted": "3"}), ("tokens", {"llm": "450000"})):
        found = by_network(f"dispatcher_engine_room_{unit}")
        assert {network: series["value"][1] for network, series in found.items()} == expected
    # With no threshold, the alert's own query must find every engine and its remedy.
    (alert,) = (rule for rule in RULES if rule.get("alert") == "DispatcherEngineShortOfCache")
    always = alert["expr"].replace(f"> {HIGH_REREADING}\n", ">= 0")
    eventually(lambda: len(by_network(always)) == 2, interval=0.2)
    for agent in stack.daemon.get("/v1/status")["agents"]:
        if engine := agent["engine"]:
            labels = by_network(always)[agent["network"]]["metric"]
            assert labels["more_cache"] == more_cache(SimpleNamespace(**engine))
            assert (labels["agent"], engine["advice"]) == (agent["name"], None)


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("llamacpp", "--slot-save-path"),
        ("vllm", "--kv-offloading-size"),
        ("sglang", "--enable-hierarchical-cache"),
        ("ollama", "OLLAMA_NUM_PARALLEL"),
        ("", "a larger prompt cache"),
    ],
)
def test_an_engine_that_rereads_much_is_told_its_own_setting(kind, setting):
    assert advice(SimpleNamespace(kind=kind, disk=None, rereading=0.05)) is None
    remedy = advice(SimpleNamespace(kind=kind, disk=None, rereading=0.25))
    assert setting in remedy and remedy in MANUAL.replace("`", "")


def test_every_rule_is_in_the_manual_and_has_a_test():
    names = {rule.get("alert") or rule["record"] for rule in RULES}
    assert set(re.findall(r"^\| `(Dispatcher\w+|job\w*:[\w:]+)` \|", MANUAL, re.MULTILINE)) == names
    tests = yaml.safe_load((DEPLOY / "prometheus/rules.test.yml").read_text())["tests"]
    fired = {
        case["alertname"] for test in tests for case in test.get("alert_rule_test", ()) if case["exp_alerts"]
    }
    assert fired == {rule["alert"] for rule in RULES if "alert" in rule}


def test_promtool_passes_the_rules_tests():
    command = [require("promtool"), "test", "rules", "rules.test.yml"]
    done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_setup_makes_fresh_secrets_once(tmp_path):
    first, second = Compose(tmp_path / "first"), Compose(tmp_path / "second")
    names = ["operator-key", *first.file["secrets"]]
    secrets = [first.secret(name) for name in names]
    assert len({*secrets, *map(second.secret, names)}) == 2 * len(names)
    first.set_up()
    assert [first.secret(name) for name in names] == secrets
    assert (first.directory / "local").stat().st_mode & 0o077 == 0
