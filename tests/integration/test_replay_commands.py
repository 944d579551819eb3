"""replay, fit, export and figures, run as a user runs them."""

import asyncio
import base64
import csv
import json
import re
import sys
from xml.etree import ElementTree

import pytest
import yaml

from dispatcher.cli import export
from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.core.jobs.job import Job
from dispatcher.replay import paper
from dispatcher.store import open_store
from tests.support.commands import replay, run
from tests.support.programs import ROOT

SCENARIOS = ROOT / "examples" / "scenarios"
GENERAL, TINY = SCENARIOS / "paper-general.yaml", SCENARIOS / "tiny-b.yaml"
ODD_NAMES = [
    "no",
    "007",
    "1e3",
    "null",
    "~",
    "<<",
    "=1+1",
    "'=x",
    "'",
    "@a",
    "a: b #c",
    '"q',
    "${X}",
    "[/b]",
    "é😀",
    "a;=1",
]


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        (tmp_path / name).write_text(
            content if isinstance(content, str) else yaml.safe_dump(content), "utf-8"
        )
        return tmp_path / name

    return write


def one_network(users, **network):
    return {"slot": "1s", "capacity": 1, "networks": {"n": {"capacity": 1, "users": users, **network}}}


def test_the_paper_is_reproduced_and_a_seed_repeats_it():
    arguments = "--policy", "wimwf,fifo", "--slots", 100_000, "--seed"
    document = replay(GENERAL, *arguments, 3)
    wimwf, fifo = document["policies"].values()
    assert document["lower_bound"] == pytest.approx(58.89, abs=0.01)
    assert wimwf["weighted_age"] == pytest.approx(61.92, rel=0.015)
    assert fifo["weighted_age"] == pytest.approx(71.34, rel=0.015)
    assert 0.1 < wimwf["ci95"] < 1
    assert wimwf["preemptions"] > fifo["preemptions"] == 0
    assert wimwf["completed"] + wimwf["dropped"] == pytest.approx(3.0 * 100_000, rel=0.01)
    assert sum(user["dropped"] for user in wimwf["users"]) == wimwf["dropped"]
    assert document == replay(GENERAL, *arguments, 3) != replay(GENERAL, *arguments, 4)


@pytest.mark.parametrize("engine", ["batch", "core"])
def test_ages_are_divided_by_the_scale(engine):
    document = replay(GENERAL, "--policy", "wimwf", "--slots", 1500, "--scale", 2, "--engine", engine)
    assert document["engine"] == engine
    assert document["policies"]["wimwf"]["weighted_age"] == pytest.approx(60.4, rel=0.06)
    assert document["policies"]["wimwf"]["use"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("engine", ["batch", "core"])
def test_a_run_of_one_slot_is_still_json(engine):
    assert replay(TINY, "--slots", 1, "--engine", engine)["policies"]["fifo"]["ci95"] is None


def test_a_trace_costs_what_the_model_says(write):
    config = write("c.yaml", one_network({"ana": {"weight": 1}, "bob": {"weight": 3}}))
    trace = write("t.csv", "time,slots,user\n0,4,ana\n1,2,bob\n2,9,ana\n1000000000,1,ana")
    fifo = replay(config, "--trace", trace, "--policy", "fifo")["policies"]["fifo"]
    # ana's job takes 4 slots, and her second is dropped. bob's waits 3 and takes 2. The gap is skipped.
    assert fifo["slots"] == 10**9 + 1
    assert fifo["weighted_age"] * fifo["slots"] == pytest.approx(1 * 6 + 3 * 10)
    assert (fifo["completed"], fifo["dropped"], fifo["completion_p50"], fifo["completion_p99"]) == (
        3,
        1,
        4,
        5,
    )
    assert (
        replay(config, "--trace", trace, "--policy", "fifo", "--slots", 4)["policies"]["fifo"]["completed"]
        == 1
    )


def test_a_backlog_holds_requests_that_would_be_dropped(write):
    config = write("c.yaml", one_network({"ana": {}}, backlog=1))
    trace = write("t.csv", "time,slots\n0,3\n1,2\n2,5")
    wimwf = replay(config, "--trace", trace, "--policy", "wimwf")["policies"]["wimwf"]
    # The second job is first in its buffer at ages 2 and 3.
    assert (wimwf["completed"], wimwf["dropped"], wimwf["weighted_age"]) == (2, 1, pytest.approx((3 + 5) / 5))


def test_learning_from_cold_comes_close_to_knowing():
    def age(*flags):
        return replay(GENERAL, "--policy", "wimwf", "--slots", 2000, *flags)["policies"]["wimwf"][
            "weighted_age"
        ]

    learned = age("--learn")
    assert learned == pytest.approx(61.92, rel=0.05)
    assert learned != age("--engine", "core")


def test_more_machines_lower_the_age_and_a_resume_cost_raises_it():
    arguments = TINY, "--policy", "round-robin", "--slots", 20_000
    sweep = replay(*arguments, "--sweep", "1-2,3")["sweep"]
    one, two, three = (point["policies"]["round-robin"] for point in sweep)
    assert one["weighted_age"] > two["weighted_age"] > three["weighted_age"]
    assert three["preemptions"] == 0
    assert replay(*arguments, "--capacity", 2)["policies"]["round-robin"]["completed"] == two["completed"]
    costly = replay(*arguments, "--resume-cost", "50ms")["policies"]["round-robin"]
    assert costly["weighted_age"] > one["weighted_age"]
    assert costly["resume_share"] > one["resume_share"] == 0


def test_the_table_shows_drops_and_the_caveat_and_names_as_text(write):
    config = write("c.yaml", one_network({"[/b]": {"arrival": 0.5}}, service={"geometric": 0.5}))
    text = run("replay", "--config", config, "--slots", 500).stdout
    assert all(part in text for part in ("weighted age", "dropped", "loose", "[/b]", "round-robin"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--policy", "wimwf,best"), "unknown policy 'best'"),
        (("--policy", "whittle"), "wimwf"),
        (("--slots", 0), "--slots"),
        (("--sweep", "4-2"), "1,2,4"),
        (("--capacity", "art=2"), "no such network"),
        (("--resume-cost", "soon"), "must be a duration"),
        (("--tokens-per-second", "nan"), "above 0"),
        (("--learn", "--engine", "batch"), "can't replay learning"),
        (("--trace", "absent.csv"), "can't read absent.csv"),
        (("--report", "absent/r.html"), "can't write"),
        (("--scale", 10**9), "--scale"),
    ],
)
def test_bad_options_exit_2_and_say_why(write, arguments, message):
    assert message in run("replay", "--config", TINY, *arguments, status=2).stderr


def test_parameters_that_are_left_out_need_a_trace(write):
    config = write("c.yaml", one_network({"ana": {}}, service={"geometric": 0.5}))
    assert re.search("'ana'.*`arrival`.*--trace", run("replay", "--config", config, status=2).stderr)


def test_fit_writes_a_config_that_checks_and_replays_whatever_the_names(write, tmp_path):
    names = [
        *ODD_NAMES,
        "x" * 128,
        "y" * 300,
        "two\nlines",
        "\x1b[31m",
        "\ud800",
        "a\u2028b",
        "a\ufeffb",
        "\U000e0001",
    ]
    rows = [{"time": at, "slots": 1 + at % 2, "user": name, "network": name} for at, name in enumerate(names)]
    trace = write("t.jsonl", "\n".join(map(json.dumps, rows)))
    run("fit", trace, "--output", "fitted.yaml")
    run("check", "--config", "fitted.yaml")
    networks = load(tmp_path / "fitted.yaml", Config).networks
    assert len(networks) == len(names)
    assert all(list(networks[name].users) == [name] for name in ODD_NAMES)
    assert replay("fitted.yaml", "--trace", trace, "--policy", "wimwf")["policies"]["wimwf"][
        "completed"
    ] == len(names)


@pytest.mark.parametrize(("size", "cause"), [("lots", "such as 2x"), ("2x", "dispatcher export")])
def test_more_cache_needs_a_size_and_an_export(write, size, cause):
    assert cause in run("fit", write("t.csv", "time,slots\n1,1"), "--cache", size, status=2).stderr


def test_fit_replaces_a_file_only_when_forced(write):
    config = write("c.yaml", "mine")
    assert "--force" in run("fit", "not-even-read.csv", "--output", config, status=2).stderr
    assert config.read_text() == "mine"
    run("fit", write("t.csv", "time,slots\n1,1"), "--output", config, "--force")
    assert list(load(config, Config).networks) == ["t"]


def test_a_failed_fit_leaves_files_as_they_were(write, tmp_path):
    config = write("c.yaml", "mine")
    bad = write("bad.csv", "time,slots\n1,x")
    good = write("t.csv", "time,slots\n1,1")
    run("fit", bad, "--output", config, "--force", status=2)
    run("fit", good, "--output", good, "--force", status=2)
    assert (config.read_text(), good.read_text()) == ("mine", "time,slots\n1,1")
    assert len(list(tmp_path.iterdir())) == 3


def test_fit_recovers_the_sizes_of_the_azure_scenario():
    trace = ROOT.parent / "shared" / "traces" / "AzureLLMInferenceTrace_code.csv"
    if not trace.exists():
        pytest.skip("the Azure trace is not here")
    fitted = yaml.safe_load(run("fit", trace).stdout)["networks"]["code"]["service"]["pmf"]
    assert fitted == pytest.approx(
        load(SCENARIOS / "azure-one-gpu.yaml", Config).networks["code"].service.pmf, abs=1e-7
    )


async def export_while_leading(jobs, *arguments):
    store = open_store("sqlite:///jobs.db")
    try:
        await store.lead()
        await store.write(jobs, {})
        return await asyncio.to_thread(run, "export", *arguments)
    finally:
        await store.close()


def finished(number, user, at, processed, state="completed"):
    start = 1_715_691_900.0 + at
    return Job(
        f"j{number}", user, "n", b'"secret"', start, state=state, processed=processed, finished_at=start + 4
    )


async def test_export_is_safe_in_spreadsheets_and_reads_back_the_same(write, monkeypatch):
    monkeypatch.setattr(export, "_PAGE", 3)
    config = write("c.yaml", one_network({}, default_user={}) | {"store": {"url": "sqlite:///jobs.db"}})
    jobs = [finished(at, name, at // 2, 2.01) for at, name in enumerate(ODD_NAMES)]
    text = (await export_while_leading(jobs, "--config", config)).stdout
    rows = list(csv.reader(text.splitlines()))
    assert len(rows) == len(jobs) + 1
    assert "secret" not in text
    assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    network = yaml.safe_load(run("fit", write("t.csv", text), "--slot", "1s").stdout)["networks"]["n"]
    assert set(network["users"]) == set(ODD_NAMES)
    assert network["service"]["pmf"] == [0, 1]


async def test_fit_censors_cancelled_jobs_and_counts_only_idle_time(write):
    config = write("c.yaml", one_network({"ana": {}}) | {"store": {"url": "sqlite:///jobs.db"}})
    outcomes = (1, "completed"), (1, "cancelled"), (1.5, "failed"), (3, "completed")
    jobs = [finished(at, "ana", 7 * at, *outcome) for at, outcome in enumerate(outcomes)]
    await export_while_leading(jobs, "--config", config, "--output", "t.csv")
    network = yaml.safe_load(run("fit", "t.csv", "--slot", "1s").stdout)["networks"]["n"]
    assert network["service"]["pmf"] == [0.25, 0, 0.75]
    assert network["users"]["ana"]["arrival"] == 0.25  # three idle slots before each arrival


async def test_export_warns_of_a_network_that_the_config_lacks_but_still_exports_it(write):
    settings = one_network({"ana": {}}) | {"store": {"url": "sqlite:///jobs.db"}}
    config = write("c.yaml", settings | {"networks": {"renamed": settings["networks"]["n"]}})
    result = await export_while_leading([finished(0, "ana", 0, 1)], "--config", config, "--network", "n")
    assert "no network 'n', only 'renamed'" in result.stderr and "Exported 1 job." in result.stderr


def test_export_creates_no_store(write, tmp_path):
    config = write("c.yaml", one_network({"ana": {}}))
    error = run("export", "--config", config, "--output", "t.csv", status=1).stderr
    assert str(tmp_path / "state" / "dispatcher.db") in error and "working directory" in error
    assert list(tmp_path.iterdir()) == [config]


@pytest.mark.parametrize("traced", [False, True])
def test_the_report_is_one_page_on_which_names_stay_text(write, tmp_path, traced):
    users = {"<script>$\\x$": {"weight": 5, "arrival": 0.2}, "日本": {"arrival": 0.3}}
    config = write("<b>.yaml", one_network(users, service={"pmf": [0.5, 0, 0, 0.5]}))
    trace = ("--trace", write("t.csv", "time,slots\n0,4\n1,1\n2,4\n3,1")) * traced
    run("replay", "--config", config, "--policy", "wimwf,fifo", "--slots", 500, "--report", "r.html", *trace)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "&lt;b&gt;.yaml" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    plots = [
        base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        for source in sources
    ]
    texts = ["".join(ElementTree.fromstring(plot).itertext()) for plot in plots]
    assert len(texts) == 5
    assert "n / <script>$\\x$" in texts[2]


@pytest.mark.parametrize(
    "command", [("figures",), ("replay", "--config", TINY, "--slots", 10**12, "--report", "r.html")]
)
def test_a_missing_matplotlib_is_reported_before_the_run(write, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in run(*command, status=2).stderr


def test_figures_redraws_both_of_the_papers(write, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "SCALES", (1, 2))
    text = run("figures", "--slots", 16, "--format", "svg").stdout
    assert "58.89" in text and "42.25" in text
    assert "wimwf" in (tmp_path / "figures" / "paper-general.svg").read_text("utf-8")
    assert "whittle" in (tmp_path / "figures" / "paper-geometric.svg").read_text("utf-8")
