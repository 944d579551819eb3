"""The file as YAML: spellings, structure, and where errors point."""

import random

import pytest
import yaml

from dispatcher.config import tree
from dispatcher.config.daemon import Config
from dispatcher.config.loader import ConfigError, load
from tests.support.config_files import EXAMPLE, MINIMAL, load_text, problems_in, with_users


@pytest.fixture(autouse=True, params=["libyaml", "python"])
def parser(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(tree, "_Parser", yaml.SafeLoader)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "saved.yaml"
    path.write_bytes(EXAMPLE.read_text().replace("\n", "\r\n").encode(encoding))
    assert load(path, Config) == load(EXAMPLE, Config)


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_name(tmp_path):
    assert load_text(tmp_path, f"# café\n{MINIMAL}".encode("cp1252")).capacity == 2
    [problem] = problems_in(tmp_path, with_users("zoë: {}").encode("cp1252"))
    assert problem.startswith("7: ") and "save the file as UTF-8" in problem


def test_names_that_look_like_other_types_keep_their_spelling(tmp_path):
    names = ["no", "007", "7", "1e3", "1.10", "on", "null", "~", "2024-01-01", "12:30", "0x1F", "TRUE"]
    users = load_text(tmp_path, with_users(*(f"{name}: {{}}" for name in names))).networks["chat"].users
    assert list(users) == names
    assert {type(name) for name in users} == {str}


@pytest.mark.parametrize("written", ["1e-2", "1E-2", "1.0e-2", ".01", "+0.01", "'0.01'", "!!float 0.01"])
def test_numbers_read_in_any_spelling(tmp_path, written):
    config = load_text(tmp_path, with_users(f"ops: {{arrival: {written}}}"))
    assert config.networks["chat"].users["ops"].arrival == 0.01


@pytest.mark.parametrize(("written", "value"), [("010", 10), ("1e3", 1000), ("1_000", 1000), ("2.0", 2)])
def test_whole_numbers_are_decimal(tmp_path, written, value):
    assert load_text(tmp_path, MINIMAL.replace("capacity: 2", f"capacity: {written}", 1)).capacity == value


def test_a_plug_ins_options_are_typed_as_json_would(tmp_path):
    options = "{rate: 1e-2, n: 3, fast: true, country: no, id: 007, text: '3', none: null, list: [1, a]}"
    config = load_text(tmp_path, f"{MINIMAL}policy: {{name: mine, options: {options}}}")
    expected = {"rate": 0.01, "n": 3, "fast": True, "country": "no", "id": "007", "text": "3", "none": None}
    assert repr(config.policy.options) == repr({**expected, "list": [1, "a"]})


def test_anchors_and_merge_keys_work(tmp_path):
    text = with_users(
        "a: &heavy {weight: 5, arrival: 0.5}",
        "b: *heavy",
        "c: {weight: 2, <<: *heavy}",
        "d: {<<: [{weight: 3}, *heavy]}",
    )
    users = load_text(tmp_path, text).networks["chat"].users.values()
    assert [(user.weight, user.arrival) for user in users] == [(5, 0.5), (5, 0.5), (2, 0.5), (3, 0.5)]


def test_document_markers_around_one_document_are_fine(tmp_path):
    assert load_text(tmp_path, f"%YAML 1.1\n---\n{MINIMAL}...\n---\n").capacity == 2


def test_a_duplicate_key_is_refused_with_both_lines(tmp_path):
    assert problems_in(tmp_path, with_users("ops: {}", "dev: {}", '"ops": {weight: 2}')) == [
        "9: networks.chat.users.ops: duplicate key, first given on line 7; remove or rename one"
    ]


def test_every_problem_is_reported_at_once_in_the_order_of_the_file(tmp_path):
    text = (
        with_users("a: {wieght: 2}", "b: {arrival: 2}", "b: {}").replace("100ms", "fast")
        + "log: {level: loud}"
    )
    assert [problem.split(": ")[:2] for problem in problems_in(tmp_path, text)] == [
        ["1", "slot"],
        ["7", "networks.chat.users.a.wieght"],
        ["8", "networks.chat.users.b.arrival"],
        ["9", "networks.chat.users.b"],
        ["10", "log.level"],
    ]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (with_users("ops: {wieght: 2}"), "did you mean `weight`?"),
        (with_users("ops: {Weight: 2}"), "did you mean `weight`?"),
        (with_users("ops: {colour: red}"), "the keys here are weight, arrival"),
        (with_users("ops: {weight:2}"), "a space after the colon"),
        (with_users("ops: {weight: 1,5}"), "decimal point"),
        (with_users("ops: {backlog: 2}"), "indent it less"),
    ],
)
def test_an_unknown_key_comes_with_its_likely_cause(tmp_path, text, remedy):
    [problem] = problems_in(tmp_path, text)
    assert problem.startswith("7: networks.chat.users.ops.") and remedy in problem


def test_a_missing_key_points_at_its_section(tmp_path):
    assert problems_in(tmp_path, f"{MINIMAL}auth:\n  keys:\n    - hash: sha256:{'0' * 64}\n") == [
        "10: auth.keys[0].user: is required; add it, as in `user: ops`"
    ]


def alias_bomb():
    return "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        pytest.param("slot: 1\nnetworks:\n\tchat: {}\n", 3, "indent with spaces", id="tab"),
        pytest.param("slot: 1\n  capacity: 2\n", 2, "check the indentation", id="indentation"),
        pytest.param('slot: 1\npolicy: "wimwf\ncapacity: 2\n', 2, "close the quote", id="open quote"),
        pytest.param("slot: 1\nlog: {level: info\ncapacity: 2\n", 2, "close the bracket", id="open brace"),
        pytest.param('slot: 1\nca: "C:\\Users\\ca"\n', 2, "single quotes", id="backslashes"),
        pytest.param(f"{MINIMAL}---\nslot: 1\n", 8, "second YAML document", id="two documents"),
        pytest.param("slot: 1\ncapacity:\xa02\n", 2, "special space", id="no-break space"),
        pytest.param(f"```yaml\n{MINIMAL}```\n", 1, "Markdown", id="code fence"),
        pytest.param("http:\n  listen: [::1]:80\n", 2, "quote", id="bare IPv6 address"),
        pytest.param("- slot\n", 1, "not a config", id="list"),
        pytest.param("slot = 1\n", 1, "not a config", id="toml"),
        pytest.param("slot: 1\npolicy: *mine\n", 2, "no anchor", id="unknown alias"),
        pytest.param("a: &a {b: *a}\n", 1, "no anchor", id="cycle"),
        pytest.param(alias_bomb(), 19, "aliases expand", id="alias bomb"),
        pytest.param("a: " + "[" * 500, 1, "levels deep", id="deep"),
        pytest.param("slot: !!python/name:os.getcwd\n", 1, "tags are not supported", id="tag"),
        pytest.param("slot: {{ slot }}\n", 1, "template", id="template"),
        pytest.param("a: {<<: 3}\n", 1, "merges mappings", id="bad merge"),
        pytest.param("slot: 1\n\x1b[0m\n", 2, "control character", id="control character"),
    ],
)
def test_broken_yaml_is_explained(tmp_path, text, line, cause):
    [problem] = problems_in(tmp_path, text)
    assert problem.startswith(f"{line}: ") and cause in problem


@pytest.mark.parametrize("text", ["", "\n\n", "# nothing yet\n", "---\n"])
def test_an_empty_file_points_to_init(tmp_path, text):
    with pytest.raises(ConfigError, match=r"no settings.*dispatcher init"):
        load_text(tmp_path, text)


def test_a_missing_file_and_a_directory_are_told_apart(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.yaml: no such file"):
        load(tmp_path / "absent.yaml", Config)
    with pytest.raises(ConfigError, match="is a directory"):
        load(tmp_path, Config)


def test_a_flood_of_problems_is_cut_short(tmp_path):
    problems = problems_in(tmp_path, with_users(*(f"u{n}: {{weight: 0}}" for n in range(80))))
    assert problems[50:] == ["... and 30 more"]


def test_errors_cannot_carry_terminal_controls(tmp_path):
    [problem] = problems_in(tmp_path, with_users('"a\\e[31m\\nb": {}'))
    assert "a\\x1b[31m\\nb" in problem


def test_any_damage_to_a_file_gives_a_config_or_a_config_error(tmp_path):
    draw = random.Random(1)
    clean = "".join(line.partition("#")[0] + "\n" for line in EXAMPLE.read_text().splitlines()).encode()
    pieces = [bytes([byte]) for byte in b"{}[]:,&*!|>'\"%@-?~ \t\n\0\xff"] + [b"1e999", b"<<: ", b'"\\ud800"']
    refused = 0
    for _ in range(150):
        data = bytearray(clean)
        for _ in range(draw.randint(1, 3)):
            start = draw.randrange(len(data))
            data[start : start + draw.randint(0, 6)] = draw.choice(pieces)
        try:
            load_text(tmp_path, bytes(data))
        except ConfigError as error:
            refused += 1
            assert all(problem.message for problem in error.problems)
    assert refused > 50
