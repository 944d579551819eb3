"""A job of a million slots costs about as little to fit and replay as a short one."""

import pytest
import yaml

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from dispatcher.core.scheduler import Scheduler
from tests.support.commands import replay, run


@pytest.mark.parametrize(
    ("policy", "wait"), [({"name": "fifo"}, 999_995), ({"name": "fifo", "max_wait": "100000s"}, 100_000)]
)
def test_a_long_wait_takes_few_decisions(tmp_path, monkeypatch, policy, wait):
    ticks, tick = [], Scheduler.tick
    monkeypatch.setattr(Scheduler, "tick", lambda *arguments: ticks.append(1) or tick(*arguments))
    network = {"capacity": 1, "default_user": {}}
    config = {"slot": "1s", "capacity": 1, "policy": policy, "networks": {"n": network}}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / "t.csv").write_text("time,slots,user\n0,1000000,a\n5,3,b")
    options = "--trace", tmp_path / "t.csv", "--policy", "fifo"
    fifo = replay(tmp_path / "c.yaml", *options)["policies"]["fifo"]
    assert wait + 3 <= fifo["completion_p50"] <= wait * (1 + 1 / 1024) + 3
    assert len(ticks) < 10_000


@pytest.mark.parametrize(("sizes", "largest"), [([6, 1_000_000], 500), (range(1, 10**6, 331), 20_000)])
def test_long_jobs_give_a_small_config_with_their_mean(tmp_path, sizes, largest):
    (tmp_path / "t.csv").write_text("time,slots\n" + "".join(f"{size},{size}\n" for size in sizes))
    run("fit", tmp_path / "t.csv", "--users", 1, "--output", tmp_path / "c.yaml")
    assert (tmp_path / "c.yaml").stat().st_size < largest
    assert len(run("check", "--config", tmp_path / "c.yaml").stdout) < 2 * largest + 2000
    service = system_spec(load(tmp_path / "c.yaml", Config)).networks["t"].service
    assert service.mean == pytest.approx(sum(sizes) / len(sizes), rel=1e-4)


def test_a_policy_may_hold_long_jobs_for_long(tmp_path):
    (tmp_path / "t.csv").write_text("time,slots,user\n0,1000000,a\n5,3,b")
    run("fit", tmp_path / "t.csv", "--capacity", 1, "--output", tmp_path / "c.yaml")
    options = "--trace", tmp_path / "t.csv", "--policy", "ngm"
    ngm = replay(tmp_path / "c.yaml", *options)["policies"]["ngm"]
    assert ngm["completed"] == 2
    assert ngm["completion_p50"] > 100_000
