"""What a config leaves to the machines, and which network a model's name means."""

import pytest

from dispatcher.config.kind import spelt_out_config
from dispatcher.config.loader import ConfigError
from tests.support.config_files import MINIMAL, load_text, problems_in, write

SHORT = "engines: [http://127.0.0.1:1]\n"
TEAM = "users: {ann: {weight: 5}, bob: {weight: 2}}\n"


def weights(network):
    return {name: user.weight for name, user in network.users.items()}, network.default_user is not None


def test_a_short_config_leaves_capacity_to_the_machines_and_takes_priced(tmp_path):
    config = load_text(tmp_path, SHORT + TEAM).with_models({"qwen": []})
    network = config.networks["qwen"]
    assert (config.policy.name, config.slot, config.capacity, network.capacity) == ("priced", 0.1, None, None)
    assert network.parallel >= config.limits.connections
    assert weights(network) == ({"ann": 5, "bob": 2}, True)


@pytest.mark.parametrize(
    ("text", "policy"),
    [
        (MINIMAL, "wimwf"),
        (MINIMAL + "policy: {max_wait: 1m}", "wimwf"),
        (MINIMAL + SHORT, "priced"),
        ("policy: {max_wait: 1m}", "priced"),
        (SHORT + "policy: fifo", "fifo"),
    ],
)
def test_only_a_config_that_spells_its_system_out_defaults_to_the_papers_policy(tmp_path, text, policy):
    assert load_text(tmp_path, text).policy.name == policy


@pytest.mark.parametrize(
    ("network", "admitted"),
    [
        ("{aliases: [x]}", ({"ann": 5, "bob": 2}, True)),
        ("{users: {ann: {}, cy: {}}}", ({"ann": 5, "cy": 1}, False)),
        ("{users: {ann: {weight: 9}}, default_user: {}}", ({"ann": 9, "bob": 2}, True)),
    ],
)
def test_a_network_overrides_the_top_level_and_one_that_lists_users_stays_closed(tmp_path, network, admitted):
    config = load_text(tmp_path, f"{TEAM}networks: {{n: {network}}}").with_models({"n": []})
    assert weights(config.networks["n"]) == admitted


@pytest.mark.parametrize("text", ["default_user: null", "networks:\n  n:\n    users:\n"])
def test_an_emptied_list_of_users_is_refused_rather_than_opened(tmp_path, text):
    assert "nobody" in problems_in(tmp_path, text)[0]


@pytest.mark.parametrize(
    ("model", "network"),
    [
        ("claude-sonnet-4-5", "big"),
        ("Claude-Haiku-4", "small"),
        ("claude-local", "claude-local"),
        ("what?[1]", "small"),
        ("whatX1", None),
        ("QWEN", "qwen:latest"),
        ("/models/q.gguf", "qwen:latest"),
    ],
)
def test_a_name_goes_before_a_pattern_and_a_long_pattern_before_a_short_one(tmp_path, model, network):
    text = 'networks: {big: {aliases: ["claude-*"]}, small: {aliases: ["claude-haiku-*", "wh*t?[1]"]}}'
    config = load_text(tmp_path, text).with_models({"claude-local": [], "qwen:latest": ["/models/q.gguf"]})
    assert config.network_named(model) == network


def test_a_lone_model_answers_to_any_name_but_a_former_models(tmp_path):
    config = load_text(tmp_path, SHORT).with_models({"new": []}, former=["old:latest"], lone="new")
    assert [config.network_named(name) for name in ("gpt-4o", "old")] == ["new", None]


@pytest.mark.parametrize(("text", "key"), [(SHORT, "networks"), ("networks: {n: {}}", "networks.n.capacity")])
def test_replay_says_what_a_short_config_lacks(tmp_path, text, key):
    with pytest.raises(ConfigError, match=f"{key}: is required here"):
        spelt_out_config(write(tmp_path, text))
