"""Export, fit and replay answer what other machines would have done for a live run's traffic."""

import pytest
import yaml

from tests.support import what_if

# The steps are slow, so that the delays of a busy test machine are small beside them.
ENGINES = [
    {"step": 0.04, "per_token": 0.0001, "per_context": 0.0000004},
    {"step": 0.05, "per_token": 0.00012, "per_context": 0.0000005},
]


def test_a_replay_of_an_export_gives_the_live_age_and_more_engines_lower_it(tmp_path):
    jobs = what_if.live_run(tmp_path, ENGINES, what_if.questions(60, seconds=12), seed=1)
    assert all(job["started_at"] < job["usage"]["first_token_at"] < job["finished_at"] for job in jobs)
    assert "Some text" not in (tmp_path / "day.csv").read_text()

    same = what_if.replayed(tmp_path)
    assert (same["completed"], same["dropped"]) == (60, 0)
    fitted = yaml.safe_load((tmp_path / "fit.yaml").read_text())["networks"]["chat"]["simulate"]["engines"]
    assert [one["step"] for one in fitted] == pytest.approx([one["step"] for one in ENGINES], rel=0.1)
    assert same["weighted_age_per_request"] == pytest.approx(what_if.age_per_request(jobs), rel=0.15)
    more = what_if.replayed(tmp_path, "--machines", 3)
    assert more["weighted_age_per_request"] < 0.9 * same["weighted_age_per_request"]
