import csv
import json
from functools import partial

import pytest
from click.testing import CliRunner

from dispatcher.cli.main import main
from policies.tuning import tune
from tests.support.buffered_jobs import SCENARIOS
from tests.support.config_files import write

GENERAL = SCENARIOS / "paper-general.yaml"
FIRST_USER = ["--network", "n1", "--user", "u1"]


def index(config, *arguments):
    return CliRunner().invoke(main, ["index", "--config", str(config), *arguments])


def test_json_csv_and_table_hold_the_same_rows():
    arguments = [*FIRST_USER, "--policy", "wimwf", "--max-age", "7"]
    rows = json.loads(index(GENERAL, *arguments, "--json").stdout)
    assert rows[0] == {"age": 0, "processed": 0, "index": pytest.approx(8.79, abs=0.005)}
    states = [(row["age"], row["processed"]) for row in rows]
    assert states == [(age, done) for age in range(8) for done in range(min(age, 5) + 1)]

    exported = csv.DictReader(index(GENERAL, *arguments, "--csv").stdout.splitlines())
    assert [{key: float(value) for key, value in row.items()} for row in exported] == rows
    table = [line.split() for line in index(GENERAL, *arguments).stdout.splitlines()[1:]]
    assert table == [[str(row["age"]), str(row["processed"]), f"{row['index']:.4f}"] for row in rows]


def test_network_and_user_have_the_short_options_that_submit_has():
    short = index(GENERAL, "-n", "n1", "-u", "u1")
    assert (short.exit_code, short.stdout) == (0, index(GENERAL, *FIRST_USER).stdout)


def test_a_table_printed_in_several_blocks_is_whole():
    result = index(SCENARIOS / "paper-geometric.yaml", *FIRST_USER, "--max-age", "460", "--json")
    assert len(json.loads(result.stdout)) == 461 * 462 // 2


def test_the_only_network_its_default_user_and_the_configured_policy_need_no_naming(tmp_path):
    text = "slot: 1s\ncapacity: 1\npolicy: mwh\nnetworks: {chat: {capacity: 1, default_user: {weight: 3}}}"
    result = index(write(tmp_path, text), "--max-age", "1", "--json")
    assert [row["index"] for row in json.loads(result.stdout)] == [0, 3, 3]
    assert "learns `service` and `arrival`" in result.stderr


def test_another_policy_does_not_inherit_the_configured_method(tmp_path):
    config = write(tmp_path, GENERAL.read_text() + "\npolicy: {name: ngm, method: iterative}\n")
    assert index(config, *FIRST_USER, "--policy", "mwl").exit_code == 0


def test_tuned_is_tuned_first(monkeypatch):
    monkeypatch.setattr("dispatcher.cli.index.tune", partial(tune, effort=0.05))
    arguments = [SCENARIOS / "tiny-b.yaml", *FIRST_USER, "--json", "--policy"]
    tuned, plain = (json.loads(index(*arguments, name).stdout) for name in ("tuned", "wimwf"))
    assert len(tuned) == len(plain) and tuned != plain


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Missing option '--network'. The config has: 'n1', 'n2', 'n3'"),
        (["--network", "n1", "--user", "\x1b[2J"], r"no user '\x1b[2J'. The config has: 'u1', 'u2', 'u3'"),
        ([*FIRST_USER, "--policy", "best"], "unknown policy 'best'. Use one of: mwl"),
        ([*FIRST_USER, "--policy", "whittle"], "Use 'wimwf'"),
        ([*FIRST_USER, "--max-age", "-1"], "--max-age"),
        ([*FIRST_USER, "--json", "--csv"], "not both"),
    ],
)
def test_mistakes_exit_2_with_a_remedy(arguments, message):
    result = index(GENERAL, *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
