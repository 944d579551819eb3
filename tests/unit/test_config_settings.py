"""What the daemon's settings mean, and which are refused."""

import math

import pytest

from dispatcher.config.address import local_daemon
from dispatcher.config.http import Http
from dispatcher.config.keys import hash_key
from dispatcher.config.loader import ConfigError
from dispatcher.config.network import User
from dispatcher.config.resolved import hide_password, resolved
from dispatcher.config.validate import load_daemon_config
from tests.support.config_files import MINIMAL, load_text, problems_in, with_users, write

HASH = hash_key("one")
AUTH = f"auth: {{keys: [{{user: ops, hash: '{HASH}'}}]}}\n"


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("9ms", 0.009),
        ("100 ms", 0.1),
        ("1.5s", 1.5),
        ("2m", 120),
        ("1h", 3600),
        ("7d", 604800),
        ("1e-2", 0.01),
    ],
)
def test_durations_are_read_in_seconds(tmp_path, written, seconds):
    assert load_text(tmp_path, MINIMAL.replace("100ms", written)).slot == seconds


@pytest.mark.parametrize(
    "written", ["0", "0.5ms", "-1s", "ms", "1 fortnight", "nan", ".inf", "1e999", "[1]", ""]
)
def test_a_bad_slot_is_refused(tmp_path, written):
    [problem] = problems_in(tmp_path, MINIMAL.replace("100ms", written))
    assert problem.startswith("1: slot: ")


def test_sizes_take_units(tmp_path):
    limits = load_text(
        tmp_path, MINIMAL + "limits: {body_bytes: 2MiB, output_bytes: 1.5 kB, open_bytes: 99}"
    ).limits
    assert (limits.body_bytes, limits.output_bytes, limits.open_bytes) == (2 * 2**20, 1500, 99)


@pytest.mark.parametrize("key", ["weight", "arrival"])
@pytest.mark.parametrize("value", ["0", "-1", "nan", ".nan", "inf", ".inf", "1e999", "true", "heavy", "[1]"])
def test_a_bad_weight_or_arrival_is_refused_by_name(tmp_path, key, value):
    [problem] = problems_in(tmp_path, with_users(f"ops: {{{key}: {value}}}"))
    assert problem.startswith(f"7: networks.chat.users.ops.{key}: must be")


def test_a_bare_user_or_section_takes_the_defaults(tmp_path):
    config = load_text(tmp_path, with_users("ops:") + "    default_user:\nhttp:\npolicy:\n")
    assert config.networks["chat"].users["ops"] == config.networks["chat"].default_user == User()
    assert (config.http, config.policy.name) == (Http(), "wimwf")


def test_an_origin_is_read_as_browsers_send_it(tmp_path):
    config = load_text(
        tmp_path, MINIMAL + "http: {cors_origins: ['HTTPS://A.example:443/', 'http://[::1]:3000']}"
    )
    assert config.http.cors_origins == ["https://a.example", "http://[::1]:3000"]


def test_null_turns_a_section_off(tmp_path):
    config = load_text(tmp_path, MINIMAL + "    default_user: null\nauth: null\n")
    assert config.networks["chat"].default_user is config.auth is None


@pytest.mark.parametrize("pmf", ["[0.333333, 0.333333, 0.333333]", "[0.5, 0.5000009]", "[0, 1, 0]"])
def test_a_pmf_that_nearly_sums_to_one_is_normalised(tmp_path, pmf):
    service = load_text(tmp_path, f"{MINIMAL}    service: {{pmf: {pmf}}}").networks["chat"].service
    assert math.fsum(service.pmf) == pytest.approx(1, abs=1e-15)


def test_a_network_may_be_larger_than_the_server(tmp_path):
    assert load_text(tmp_path, MINIMAL.replace("capacity: 1", "capacity: 9")).networks["chat"].capacity == 9


@pytest.mark.parametrize(
    ("addition", "key", "cause"),
    [
        ("    service: {pmf: [0.5, 0.499998]}", "networks.chat.service.pmf", "sums to 0.999998"),
        ("    service: {pmf: [1.5, -0.5]}", "networks.chat.service.pmf[1]", "at least 0"),
        ("    service: {pmf: [1e308, 1e308]}", "networks.chat.service.pmf", "sums to"),
        ("    service: {pmf: {3: 0.5, 9: 0.4}}", "networks.chat.service.pmf", "sums to 0.9"),
        ("    service: {pmf: {0: 1}}", "networks.chat.service.pmf.0", "at least 1"),
        ("    service: {pmf: {soon: 1}}", "networks.chat.service.pmf.soon", "whole number"),
        ("    service: {pmf: []}", "networks.chat.service.pmf", "empty"),
        ("    service: {geometric: 1.1}", "networks.chat.service.geometric", "at most 1"),
        ("    service: {}", "networks.chat.service", "exactly one"),
        ("    service: {pmf: [1], geometric: 1}", "networks.chat.service", "exactly one"),
        ("    backlog: -1", "networks.chat.backlog", "at least 0"),
        ("    backlog: 1.5", "networks.chat.backlog", "whole number"),
        ("    backlog:", "networks.chat.backlog", "has no value"),
        ("    parallel: 0", "networks.chat.parallel", "at least 1"),
        ("    parallel: 1.5", "networks.chat.parallel", "whole number"),
        ("      ann: {parallel: -1}", "networks.chat.users.ann.parallel", "at least 1"),
        ("    simulate: {machines: 1, engines: [{}]}", "networks.chat.simulate", "exactly one"),
        ("    simulate: {engines: []}", "networks.chat.simulate.engines", "empty"),
        ("    simulate: {engines: [{step: 0}]}", "networks.chat.simulate.engines[0].step", "at least 0.1ms"),
        (
            "    simulate: {engines: [{per_token: -1}]}",
            "networks.chat.simulate.engines[0].per_token",
            "least 0",
        ),
        (
            "    simulate: {engines: [{}, {chunk: 0}]}",
            "networks.chat.simulate.engines[1].chunk",
            "at least 1",
        ),
        ("    simulate: {engines: [{count: 600}, {count: 600}]}", "networks.chat.simulate", "at most 1,000"),
        ("    simulate: 2", "networks.chat.simulate", "mapping"),
        ("  empty: {capacity: 1, users: {}}", "networks.empty", "default_user"),
        ('      "a\\tb": {}', "networks.chat.users.a\\tb", "control characters"),
        ('      "": {}', "networks.chat.users.", "empty"),
        ("jobs: {lease: 499ms}", "jobs.lease", "at least 500ms"),
        ("      rare: {arrival: 1e-320}", "networks.chat.users.rare.arrival", "at least 1e-12"),
        ("      heavy: 2", "networks.chat.users.heavy", "such as {weight: ...}"),
        ("http: {listen: 8080}", "http.listen", "HOST:PORT"),
        ("http: {listen: ':8080'}", "http.listen", "HOST:PORT"),
        ("http: {listen: '::1:8080'}", "http.listen", "[::1]:8080"),
        ("http: {listen: '127.0.0.1:65536'}", "http.listen", "HOST:PORT"),
        ("http: {listen: '127.0.0.256:80'}", "http.listen", "HOST:PORT"),
        ("http: {listen: 'http://localhost:80'}", "http.listen", "HOST:PORT"),
        ("http: {allowed_hosts: ['https://a.example']}", "http.allowed_hosts[0]", "no scheme"),
        ("http: {cors_origins: [chat.example.com]}", "http.cors_origins[0]", "a scheme and a host"),
        ("http: {cors_origins: ['https://a.example/app']}", "http.cors_origins[0]", "no path"),
        ("http: {cors_origins: ['*']}", "http.cors_origins", "any web page"),
        ("http: {user_header: 'X User'}", "http.user_header", "a header's name"),
        ("http: {user_header: Authorization}", "http.user_header", "holds a secret"),
        ("    aliases: [chat]", "networks.chat.aliases[0]", "already names the network 'chat'"),
        ("    aliases: [a, a]", "networks.chat.aliases[1]", "already names"),
        ("store: {url: jobs.db}", "store.url", "sqlite:///"),
        ("store: {url: 'sqlite://jobs.db'}", "store.url", "sqlite:///"),
        ("store: {url: 'sqlite:///:memory:'}", "store.url", "lose accepted jobs"),
        ("store: {url: {vault: x}}", "store.url", "{env: VARIABLE}"),
        ("store: {url: {file: absent}}", "store.url.file", "can't read"),
        ("store: {url: {env: DISPATCHER_TEST_UNSET}}", "store.url.env", "DISPATCHER_TEST_UNSET is unset"),
        ("auth:", "auth", "no keys"),
        ("auth: {keys: []}", "auth.keys", "no keys"),
        (
            f"auth: {{keys: [{{user: a, hash: '{HASH}'}}, {{user: b, hash: '{HASH}'}}]}}",
            "auth.keys[1].hash",
            "keys[0]",
        ),
    ],
)
def test_a_bad_setting_is_refused_with_line_key_and_cause(tmp_path, addition, key, cause):
    [problem] = problems_in(tmp_path, f"{MINIMAL}{addition}\n")
    assert problem.startswith(f"8: {key}: ") and cause in problem


@pytest.mark.parametrize(
    ("listen", "address"),
    [("127.0.0.2:0", ("127.0.0.2", 0)), ("[::1]:80", ("::1", 80)), ("localhost:65535", ("localhost", 65535))],
)
def test_loopback_needs_no_auth(tmp_path, listen, address):
    assert load_text(tmp_path, f"{MINIMAL}http: {{listen: '{listen}'}}").http.address == address


@pytest.mark.parametrize("listen", ["0.0.0.0:80", "[::]:80", "192.0.2.1:80", "localhost.example:80"])
def test_other_addresses_need_auth_or_outright_permission(tmp_path, listen):
    text = f"{MINIMAL}http:\n  listen: '{listen}'\n"
    [problem] = problems_in(tmp_path, text)
    assert problem.startswith("9: http.listen: ") and "allow_unauthenticated" in problem
    assert load_text(tmp_path, text + AUTH).http.listen == listen
    assert load_text(tmp_path, text + "  allow_unauthenticated: true").http.listen == listen


def test_secrets_come_from_the_environment_or_a_file_beside_the_config(tmp_path, monkeypatch):
    monkeypatch.setenv("STORE_URL", "postgresql://app:hunter2@db/jobs")
    (tmp_path / "password").write_bytes("007 \r\n".encode("utf-16"))
    mqtt = "mqtt: {url: 'mqtt://broker', username: app, password: {file: password}}"
    config = load_text(tmp_path, f"{MINIMAL}store: {{url: {{env: STORE_URL}}}}\n{mqtt}")
    assert config.store.url.get_secret_value() == "postgresql://app:hunter2@db/jobs"
    assert config.mqtt.password.get_secret_value() == "007 "
    shown = resolved(config)
    assert shown["store"]["url"] == "postgresql://app:********@db/jobs"
    assert shown["mqtt"]["password"] == "********"


@pytest.mark.parametrize(
    "addition",
    [
        "store: {url: 'mysql://app:hunter2@db'}",
        "store: 'postgresql://app:hunter2@db'",
        "store: {ulr: 'postgresql://app:hunter2@db'}",
        "store: {url: {env: 'postgresql://app:hunter2@db'}}",
        "mqtt: {password: [hunter2]}",
        "mqtt: {password:hunter2}",
        "mqtt: {password hunter2}",
        "mqtt: {password: 'hunter2}",
        "mqtt: {password: *hunter2}",
        "mqtt: {password: !hunter2 }",
        "auth: {keys: [{user: a, hash: hunter2}]}",
        "auth: {keys: [hunter2]}",
    ],
)
def test_errors_never_repeat_a_secret(tmp_path, addition):
    assert "hunter2" not in "".join(problems_in(tmp_path, MINIMAL + addition))


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://app:hunter2@db/jobs",
        "postgresql://app:a@b/hunter2#?@db/jobs",
        "postgresql://app@corp:hunter2@db/jobs",
        "postgresql://db/jobs?sslmode=require&password=hunter2",
        "postgresql://db:5432/jobs?sslpassword=a@hunter2",
        "postgresql://app:hunter2?pass=x@db/jobs",
        "host=db password=hunter2",
    ],
)
def test_a_password_is_hidden_wherever_a_url_holds_it(url):
    assert "hunter2" not in hide_password(url)


def test_a_plug_ins_secrets_are_hidden_by_their_names(tmp_path):
    options = "{api_key: hunter2, max_tokens: 5, endpoint: 'https://a:hunter2@b'}"
    shown = resolved(load_text(tmp_path, f"{MINIMAL}policy: {{options: {options}}}"))["policy"]["options"]
    assert shown == {"api_key": "********", "max_tokens": 5, "endpoint": "https://a:********@b"}


def test_certificates_must_exist_beside_the_config(tmp_path):
    text = f"{MINIMAL}http: {{tls: {{cert: server.crt, key: server.key}}}}"
    (tmp_path / "server.crt").touch()
    [problem] = problems_in(tmp_path, text)
    assert problem.startswith(f"8: http.tls.key: there is no file {tmp_path / 'server.key'}")
    (tmp_path / "server.key").touch()
    assert load_text(tmp_path, text).http.tls.cert == tmp_path / "server.crt"


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ("wimfw", "Did you mean 'wimwf'"),
        ("whittle", "wimwf"),
        ("{name: fifo, method: iterative}", "iterative"),
    ],
)
def test_a_policy_that_cannot_be_used_is_refused_with_its_line(tmp_path, policy, cause):
    path = write(tmp_path, f"{MINIMAL}    service: {{pmf: [0.5, 0.5]}}\npolicy: {policy}\n")
    with pytest.raises(ConfigError, match=f"config.yaml:9: policy: .*{cause}"):
        load_daemon_config(path)


@pytest.mark.parametrize("name", ["mwl", "mwh", "ngm", "whittle", "wimwf", "tuned", "fifo", "round-robin"])
def test_every_built_in_policy_can_be_named(tmp_path, name):
    path = write(tmp_path, f"{MINIMAL}    service: {{geometric: 0.5}}\npolicy: {name}\n")
    assert load_daemon_config(path).policy.name == name


@pytest.mark.parametrize("name", ["ngm", "wimwf"])
def test_the_papers_own_procedures_can_be_chosen(tmp_path, name):
    path = write(tmp_path, f"{MINIMAL}policy: {{name: {name}, method: iterative}}\n")
    assert load_daemon_config(path).policy.method == "iterative"


@pytest.mark.parametrize(
    ("http", "url"),
    [
        ("", "http://127.0.0.1:8080"),
        ("{listen: '0.0.0.0:81'}", "http://127.0.0.1:81"),
        ("{listen: '[::]:81', tls: {cert: unreadable, key: unreadable}}", "https://[::1]:81"),
    ],
)
def test_a_client_finds_the_daemon_without_its_secrets(tmp_path, http, url):
    path = write(tmp_path, f"{MINIMAL}store: {{url: {{env: DISPATCHER_TEST_UNSET}}}}\nhttp: {http}")
    assert local_daemon(path).url == url
