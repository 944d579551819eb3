"""Plug-ins are installed here as pip would leave them: a module beside its .dist-info."""

import sys

import pytest

from policies.base import Guards, PolicyError
from policies.guards import priorities
from policies.registry import policy_names
from tests.support.buffered_jobs import jobs, policy

MODULE = """
from policies.base import Policy

class Youngest(Policy):
    def __init__(self, spec, system):
        self.factor = spec.options.get("factor", 1.0)

    def score(self, jobs):
        return -self.factor * jobs.age

def nothing(spec, system):
    return None
"""
ENTRY_POINTS = """
[age_dispatcher.policies]
youngest = acme_policies:Youngest
nothing = acme_policies:nothing
missing = acme_policies:absent
mwh = acme_policies:Youngest
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    (tmp_path / "acme_policies.py").write_text(MODULE)
    info = tmp_path / "acme_policies-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-policies\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("acme_policies", None)


def test_a_plugin_gets_its_options_and_the_guards():
    youngest = policy("youngest", options={"factor": 2.0})
    assert priorities(youngest, Guards(margin=0.5), jobs(4, running=[False, True])).tolist() == [-8, -4]


def test_a_plugin_cannot_replace_a_built_in_policy():
    assert policy_names().count("mwh") == 1
    assert policy("mwh").score(jobs(4)).tolist() == [4]


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(PolicyError, match=r"unknown policy 'wimfw'.*wimwf.*youngest"):
        policy("wimfw")


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("missing", {}, "no attribute 'absent'"),
        ("nothing", {}, "returned NoneType"),
        ("youngest", {"factor": float("nan")}, "one finite number for each job"),
    ],
)
def test_a_broken_plugin_fails_when_built_and_names_the_cause(name, options, cause):
    with pytest.raises(PolicyError, match=f"plug-in for policy '{name}'.*{cause}"):
        policy(name, options=options)
