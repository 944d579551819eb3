"""How a trace's rows get networks, users and slots, and what is estimated from them."""

import random
from collections import Counter

import numpy as np
import pytest

from dispatcher.fitting.traffic import arrival_chances
from dispatcher.traces.errors import BadInput
from dispatcher.traces.placing import Source
from dispatcher.traces.reader import read_trace
from dispatcher.traces.recording import merge
from dispatcher.traces.sizes import size_pmf
from dispatcher.traces.trace import Reading
from policies.system import NetworkSpec, SystemSpec, UserSpec

PAIR = NetworkSpec(1, None, {"ana": UserSpec(1, 0.1), "bob": UserSpec(1, 0.3)})
OPEN = NetworkSpec(1, None, {}, UserSpec(1))
TWO = SystemSpec(1, {"code": PAIR, "chat": PAIR})


@pytest.fixture
def source(tmp_path):
    def source(text="time,slots\n0,1", name="trace.csv", network=None):
        (tmp_path / name).write_text(text)
        return Source(read_trace(tmp_path / name, Reading(1.0)), network)

    return source


def placed(sources, spec=TWO, seed=0):
    recording = merge(sources, spec, 1.0, seed)
    rows = zip(recording.slot.tolist(), recording.buffer, recording.size.tolist(), strict=True)
    return [(slot, *recording.buffers[buffer], size) for slot, buffer, size in rows]


def networks_by_size(sources, spec=TWO):
    return {size: network for _, network, _, size in placed(sources, spec)}


def test_bare_files_take_the_network_in_their_name_and_then_the_rest_in_order(source):
    one, two = "time,slots\n0,1", "time,slots\n0,2"
    assert networks_by_size([source(one)]) == {1: "code"}
    assert networks_by_size([source(one, "May_CHAT.csv")]) == {1: "chat"}
    assert networks_by_size([source(one, "chatter.csv"), source(two)]) == {1: "code", 2: "chat"}
    assert networks_by_size([source(one, "conv.csv"), source(two, "x_code.csv")]) == {1: "chat", 2: "code"}
    assert networks_by_size([source(one, "code.csv", "chat")]) == {1: "chat"}
    with pytest.raises(BadInput, match="NETWORK=FILE"):
        placed([source(), source(), source()])
    with pytest.raises(BadInput, match="no network 'art'"):
        placed([source(network="art")])


def test_a_network_column_is_followed_only_if_it_names_ours(source):
    assert networks_by_size([source("time,slots,model\n0,1,Chat\n0,2,code")]) == {1: "chat", 2: "code"}
    assert networks_by_size([source("time,slots,model\n0,1,a\n0,2,b")]) == {1: "code", 2: "code"}
    with pytest.raises(BadInput, match="line 3: the config has no network 'b'"):
        placed([source("time,slots,model\n0,1,chat\n0,2,b")])


def test_dated_files_share_a_clock_and_others_start_with_them(source):
    sources = [
        source("time,slots\n2024-05-14 13:00:09,1", network="code"),
        source("time,slots\n2024-05-14 13:00:02,2", network="chat"),
        source("time,slots\n500,3\n504,4", network="chat"),
    ]
    assert {size: slot for slot, _, _, size in placed(sources)} == {1: 7, 2: 0, 3: 0, 4: 4}


def test_nameless_rows_go_to_users_in_proportion_to_their_arrival(source):
    trace = source("time,slots\n" + "".join(f"{row},1\n" for row in range(2000)))
    assert Counter(user for _, _, user, _ in placed([trace]))["bob"] == pytest.approx(1500, abs=80)
    assert placed([trace], seed=1) == placed([trace], seed=1) != placed([trace], seed=2)
    made_up = {user for _, _, user, _ in placed([trace], SystemSpec(1, {"any": OPEN}))}
    assert made_up == {f"u{number}" for number in range(1, 9)}


def test_an_unlisted_user_needs_a_default_user(source):
    trace = source("time,slots,user\n0,1,ANA\n1,1,eve")
    with pytest.raises(BadInput, match="line 3: user 'eve' isn't listed"):
        placed([trace])
    assert [user for _, _, user, _ in placed([trace], SystemSpec(1, {"any": OPEN}))] == ["ANA", "eve"]


def test_the_order_of_rows_changes_nothing_and_ties_favour_no_size(source):
    rows = [f"{row // 2},{1 + row % 2},{('', 'ana', '')[row % 3]}" for row in range(600)]
    in_order = placed([source("\n".join(["time,slots,user", *rows]))])
    random.Random(0).shuffle(rows)
    assert placed([source("\n".join(["time,slots,user", *rows]))]) == in_order
    assert np.mean([size for *_, size in in_order[::2]]) == pytest.approx(1.5, abs=0.1)


def test_jobs_that_were_cut_short_do_not_bias_the_sizes():
    chance = np.random.default_rng(0)
    size = chance.choice([1, 2, 3, 4], 40_000, p=[0.1, 0.2, 0.3, 0.4])
    patience = chance.integers(0, 6, 40_000)
    pmf = size_pmf(np.minimum(size, patience).astype(float), patience < size)
    assert pmf == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=0.015)


def test_a_job_cut_short_beyond_every_other_keeps_its_share():
    assert size_pmf(np.array([2.0, 3.5]), np.array([False, True])).tolist() == [0, 0.5, 0, 0, 0.5]
    assert size_pmf(np.array([2.0]), np.array([True])) is None


def test_arrival_is_the_share_of_slots_with_a_request(source):
    trace = source("time,slots,user\n0,1,ana\n0.5,1,ana\n4,1,ana\n9,1,bob")
    assert arrival_chances(merge([trace], TWO, 1.0, 0)).tolist() == [0.2, 0.1, 0, 0]


def test_requests_keep_their_tokens_blocks_and_place_in_the_file(source):
    one = source('time,input_tokens,output_tokens,hash_ids\n2,600,7,"[0, 1]"\n0,,8,\n1,513,9,0 2')
    other = source('{"time": 3, "slots": 1, "hash_ids": [0, 1]}', "other.jsonl")
    recording = merge([one, other], TWO, 1.0, 0)
    assert recording.row.tolist() == [1, 2, 0, 0]
    assert recording.prompt_tokens.tolist() == [-1, 513, 600, -1]
    assert recording.output_tokens.tolist() == [8, 9, 7, -1]
    assert recording.block_tokens.tolist() == [512] * 4
    none, second, third, foreign = map(recording.blocks, range(4))
    assert none == []
    assert second[0] == third[0]
    assert len({*second, *third, *foreign}) == 5


@pytest.mark.parametrize("default_user", [None, UserSpec(1)])
def test_names_that_differ_in_normal_form_are_one(source, default_user):
    composed, decomposed = "Jos\u00e9", "Jose\u0301"
    trace = source(f"time,slots,user,model\n0,1,{composed},{composed}\n1,1,{decomposed},{decomposed}")
    assert list(trace.trace.users) == [composed]
    network = NetworkSpec(1, None, {decomposed: UserSpec(5)}, default_user)
    rows = placed([trace], SystemSpec(1, {"other": OPEN, decomposed: network}))
    assert {(network, user) for _, network, user, _ in rows} == {(decomposed, decomposed)}


def test_sessions_keep_one_user_each_and_stay_apart_across_files(source):
    rows = [f"{name},{name},,1\n{name},,500,1\n" for name in range(20)]
    sources = [source("session_id,time,delay,slots\n" + "".join(rows), name) for name in ("a.csv", "b.csv")]
    recording = merge(sources, SystemSpec(1, {"any": OPEN}), 1.0, 0)
    later = recording.follows >= 0
    assert later.sum() == len(set(recording.session.tolist())) == 40
    for column in (recording.file, recording.buffer, recording.session):
        assert (column[later] == column[recording.follows[later]]).all()
    assert len(set(recording.buffer.tolist())) > 1
