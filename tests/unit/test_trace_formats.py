"""Other tools' logs are read as those tools mean them, and a doubtful reading stops with a way out."""

import json
import re
import shlex

import numpy as np
import pytest
import yaml

from dispatcher.traces.errors import BadInput
from dispatcher.traces.reader import read_trace
from dispatcher.traces.trace import Reading
from tests.support.commands import json_lines, run
from tests.support.programs import ROOT

LOGS = ROOT / "tests" / "data" / "logs"
NOW = 1741078800


def rows(header, row, count=20):
    return "\n".join([header, *(",".join(map(str, row(at))) for at in range(count))])


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "log").write_text(text)
        return tmp_path / "log"

    return save


@pytest.fixture
def read(save):
    return lambda text, **options: read_trace(save(text), Reading(1.0, 1.0, **options))


def jobs(trace):
    """Each one's arrival and seconds of work, and whether it was cut short."""
    arrivals = (trace.time - trace.time.min()) / 1e6
    return list(zip(arrivals.tolist(), trace.work.round(6).tolist(), trace.censored.tolist(), strict=True))


SAID = {
    "unix_seconds_lengths.jsonl": ("'timestamp' (Unix seconds)", "21 requests over 600 s", "0.035 a second"),
    "nginx_time.jsonl": ("time from 'time'", "'upstream_response_time' (seconds)", "over 600 s", "2 users"),
    "envoy_ms.jsonl": ("'duration' (milliseconds)", "mean size is 4.95 slots"),
    "sacct_steps.txt": ("6 requests", "by 2 users", "left out 12 rows: job steps"),
    "sacct_cancelled_by.txt": ("or 600 slots allowing for the 2 jobs cut short",),
    "sacct_days.txt": (f"mean size is {(5 * 300 + 93784) * 2 / 6:,.0f} slots",),
    "litellm_created_at.csv": ("time from 'startTime'", "over 60 s"),
    "litellm.csv": ("or 8.11 slots allowing",),
    "space_separated.txt": ("3 requests over 19 s", "size from 'response_length'"),
    "users.csv.xz": ("8 requests", "by 4 users"),
    "aiperf.jsonl": ("5 requests over 120 s", "mean size is 4.8 slots"),
    "vllm_bench.json": ("3 requests over 3 s", "mean size is 4.67 slots"),
}


@pytest.mark.parametrize("name", SAID)
def test_each_sample_is_read_and_described(name):
    notes = " ".join(read_trace(LOGS / name, Reading(0.5)).notes)
    assert [part for part in SAID[name] if part not in notes] == []


@pytest.mark.parametrize(
    ("name", "users", "noted"), [("litellm.csv", 8, False), ("vllm_bench.json", 1, True)]
)
def test_fit_and_replay_say_what_was_read_and_agree_on_the_drops(tmp_path, name, users, noted):
    said = run("fit", LOGS / name, "--users", users, "-o", tmp_path / "c.yaml").stderr
    options = "--trace", LOGS / name, "--policy", "fifo", "--capacity", 9, "--json"
    replay = json.loads(run("replay", "--config", tmp_path / "c.yaml", *options).stdout)
    assert said.splitlines()[:2] == replay["notes"][:2]
    fifo = replay["policies"]["fifo"]
    share = f"{fifo['dropped'] / (fifo['dropped'] + fifo['completed']):.0%}"
    assert re.findall(r"(\d+%) of its requests", said) == [share] * noted
    assert (share != "0%") == noted


def test_nginx_logs_a_request_when_it_ends_and_lists_each_attempt(read):
    names = "time_local", "request", "status", "request_time", "upstream_response_time", "remote_user"
    log = [
        ("04/Mar/2025:09:00:02 +0000", "GET /health HTTP/1.1", "200", "0.001", "0.001", "-"),
        ("04/Mar/2025:09:00:03 +0000", "GET /logo.png HTTP/1.1", "200", "0.000", "", ""),
        ("04/Mar/2025:09:00:05 +0000", "POST /v1/completions HTTP/1.1", "200", "4.000", "0.500, 3.250", "-"),
        ("04/Mar/2025:10:00:06 +0100", "POST /v1/completions HTTP/1.1", "429", "0.000", "-", "ann"),
        ("04/Mar/2025:09:00:30 +0000", "POST /v1/completions HTTP/1.1", "499", "30.000", "29.5 : -", "ann"),
    ]
    text = json_lines(dict(zip(names, row, strict=True)) for row in log)
    trace = read(text)
    assert jobs(trace) == [(1, 3.75, False), (6, 0, True), (0, 29.5, True)]
    assert list(trace.users) == ["ann"]
    assert jobs(read(text, columns={"latency": "", "path": ""}))[:2] == [(0, 0.001, False), (3, 3.75, False)]


def test_request_time_is_a_latency_beside_a_clock_and_otherwise_the_clock(read):
    assert jobs(read(f"ts,request_time\n{NOW},1.5\n{NOW + 9},0.5")) == [(0, 1.5, False), (10, 0.5, False)]
    assert jobs(read(f"request_time,time,slots\n{NOW},1.5,1\n{NOW + 9},0.5,1"))[1][0] == 9


def test_envoy_flags_an_answer_that_was_cut_off(read):
    names = "response_code", "response_flags", "duration", "path"
    log = [
        (200, "-", 1500, "/v1"),
        ("200", "DC", "250", "/v1"),
        (0, "-", None, "/v1"),
        (200, "-", 1, "/ready"),
    ]
    text = json_lines(
        {"start_time": NOW + at, **dict(zip(names, row, strict=True))} for at, row in enumerate(log)
    )
    assert jobs(read(text)) == [(0, 1.5, False), (1, 0.25, True), (2, 0, True)]
    assert jobs(read(text, duration_unit="s"))[0] == (0, 1500, False)


def test_litellm_pages_are_read_without_the_answers_from_its_cache(read):
    log = [
        {
            "startTime": f"2025-03-04T09:00:0{at}Z",
            "call_type": "acompletion",
            "completion_tokens": 5,
            "cache_hit": hit,
        }
        for at, hit in enumerate(("None", "True", "False"))
    ]
    assert jobs(read(json.dumps({"data": log, "total": 3}))) == [(0, 5, False), (2, 5, False)]


SACCT = """\
JobID             User              Submit               Start    Elapsed      State
------------ --------- ------------------- ------------------- ---------- ----------
12345678_10        ann 2025-03-04T09:00:00 2025-03-04T09:01:00 1-00:00:01  COMPLETED
12345678_10+           2025-03-04T09:01:00 2025-03-04T09:01:00 1-00:00:01  COMPLETED
7                   bo 2025-03-04T09:00:10 2025-03-04T09:02:00      01:30 OUT_OF_ME+
7.0                    2025-03-04T09:02:00 2025-03-04T09:02:00      01:30 CANCELLED+
8_[1,3]             bo 2025-03-04T09:00:20             Unknown   00:00:00    PENDING
"""


def test_sacct_is_read_in_its_three_forms(read):
    expected = [(0, 86401, False), (10, 90, True)]  # The third job never started.
    assert jobs(read(SACCT)) == expected
    parsable = """JobID|Submit|Start|End|State|
        1|2025-03-04T09:00:00|2025-03-04T09:01:00|2025-03-05T09:01:01|COMPLETED|
        2|2025-03-04T09:00:10|2025-03-04T09:02:00|2025-03-04T09:03:30|NODE_FAIL|
        3|2025-03-04T09:00:20|None|2025-03-04T09:09:00|CANCELLED by 0|"""
    assert jobs(read(parsable)) == expected
    listed = [
        {
            "job_id": at,
            "time": {"submission": NOW + at, "elapsed": work, "start": NOW + 60 if work else 0},
            "state": {"current": ["TIMEOUT" if cut else "COMPLETED"]},
            "steps": [{"time": {"elapsed": 1, "start": NOW}}],
        }
        for at, work, cut in [*expected, (20, 0, True)]
    ]
    assert jobs(read(json.dumps({"meta": {}, "jobs": listed, "warnings": [{"a": 1}]}, indent=2))) == expected


PODS = [
    {"name": "pending", "created_at": 0, "started_at": None, "finished_at": None},
    {"name": "done", "created_at": 5, "started_at": 5, "finished_at": 9},
    {"name": "deleted while pending", "created_at": 6, "started_at": None, "finished_at": 500},
    {"name": "done too", "created_at": 7, "started_at": 7, "finished_at": 8},
]


@pytest.mark.parametrize("ignored", ["name", "created_at"])
@pytest.mark.parametrize("form", ["csv", "nulls", "absent"])
def test_a_job_that_never_started_is_skipped_and_counted(read, form, ignored):
    pods = [{name: value for name, value in pod.items() if name != ignored} for pod in PODS]
    text = {
        "csv": rows(",".join(pods[0]), lambda at: pods[at].values(), len(pods)).replace("None", ""),
        "nulls": json_lines(pods),
        "absent": json_lines(
            {name: value for name, value in pod.items() if value is not None} for pod in pods
        ),
    }
    trace = read(text[form])
    assert jobs(trace) == [(0, 4, False), (2, 1, False)]
    assert "left out 2 rows: jobs that never started" in trace.notes[-1]


def test_a_request_that_the_daemon_never_started_still_arrived(read):
    assert (
        len(read("submitted_at,state,processed_seconds,started_at\n1,cancelled,0,\n2,completed,1,2").time)
        == 2
    )


def test_aiperf_s_failed_requests_have_no_size(read):
    def record(at, metrics, error=None):
        times = {"request_start_ns": (NOW + at) * 10**9, "request_end_ns": (NOW + at + 600) * 10**9}
        return {"metadata": times | {"was_cancelled": False}, "metrics": metrics, "error": error}

    done = {"output_sequence_length": {"value": 9, "unit": "tokens"}, "request_latency": {"value": 250.0}}
    text = json_lines(
        [record(0, {"error_isl": {"value": 5}}, {"code": 500, "type": "Error"}), record(3, done)]
    )
    assert jobs(read(text)) == [(0, 0, True), (3, 9, False)]
    assert jobs(read(text, columns={"duration": "metrics.request_latency.value"}))[1] == (3, 0.25, False)


def test_vllm_s_appended_runs_and_errors(read):
    one = {"date": "20250304-090000", "duration": 9, "start_times": [5.0, 0.0, 6.5], "output_lens": [4, 0, 0]}
    other = one | {"start_times": [20.0], "output_lens": [7], "errors": [""], "itls": [[0.1, 0.1]]}
    text = json_lines([one | {"errors": ["", "refused", "Bad Request"]}, other])
    assert jobs(read(text)) == [(0, 4, False), (1.5, 0, True), (15, 7, False)]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (
            '{"date": "2025-03-04", "duration": 9, "num_prompts": 3, "total_input_tokens": 9}',
            "--save-detailed",
        ),
        (
            f'{{"start_time": {NOW}, "end_time": {NOW + 9}, "request_latency": {{"avg": 1}}}}',
            "profile_export.jsonl",
        ),
        ("JobID|JobName|Partition|Account|AllocCPUS|State|ExitCode\n1|a|b|c|1|COMPLETED|0:0", "--format="),
        ('{"time_local": "04/Mar/2025:09:00:02 +0000", "status": 200}', "log_format"),
    ],
)
def test_a_tool_s_file_without_requests_says_how_to_get_them(read, text, advice):
    with pytest.raises(BadInput, match=advice):
        read(text)


OLLAMA = """\
[GIN] 2025/03/04 - 09:00:01 | 200 |     436.482µs |       127.0.0.1 | GET      "/api/tags"
[GIN] 2025/03/04 - 09:00:10 | 200 |  3.250000000s |       192.0.2.7 | POST     "/api/chat"
[GIN] 2025/03/04 - 09:00:11 | 200 |    85.14229ms |       127.0.0.1 | POST     "/api/show"
time=2025-03-04T09:00:12.000Z level=INFO source=sched.go:561 msg="loaded runners" count=1
[GIN] 2025/03/04 - 09:00:20 | 500 |         250ms |             ::1 | POST     "/api/embed"
[GIN] 2025/03/04 - 09:03:00 | 200 |         2m53s |       192.0.2.7 | POST     "/v1/messages?beta=true"
"""
OLLAMA_LOGS = {
    "plain": OLLAMA,
    "after a model's load": "print_info: eval time = 12 ms, for 5 tokens\n" * 300 + OLLAMA,
    "journalctl": re.sub("(?m)^(?=.)", "Mar 04 09:00:01 gpu1 ollama[812]: ", OLLAMA),
    "in colour": re.sub(r"\|( \d{3} | [A-Z]+ +(?= ))", "|\x1b[97;42m\\1\x1b[0m", OLLAMA),
}


@pytest.mark.parametrize("form", OLLAMA_LOGS)
def test_ollama_logs_a_request_when_it_ends_among_other_lines(read, form):
    trace = read(OLLAMA_LOGS[form])
    assert jobs(trace) == [(0, 3.25, False), (13, 0.25, True), (0.25, 173, False)]
    assert "left out 2 rows: requests that run no model" in trace.notes[-1]
    assert list(read(OLLAMA_LOGS[form], columns={"user": "address"}).users) == ["192.0.2.7", "::1"]


def test_a_damaged_request_in_ollama_s_log_is_not_skipped(read):
    with pytest.raises(BadInput, match="line 5: this is no request as Ollama logs them"):
        read(OLLAMA.replace("| 500 |", "| 5"))


def test_a_log_that_is_quoted_in_a_prompt_is_only_text(read):
    assert len(read(json_lines([{"time": 1, "tokens": 2, "prompt": OLLAMA}])).time) == 1
    with pytest.raises(BadInput, match="among 'when', 'prompt'"):
        read('when,prompt\n1,"' + OLLAMA.replace('"', '""') + '"')


@pytest.mark.parametrize(
    "lines",
    [
        'time=2025-03-04T09:00:00Z level=INFO msg="Listening on 127.0.0.1:11434"\n',
        "INFO 03-04 09:00:00 Avg prompt throughput: 0.0 tokens/s, Running: 0 reqs\n"
        'INFO:     127.0.0.1:5123 - "POST /v1/chat/completions HTTP/1.1" 200 OK\n',
        "slot release: id  0 | task 7 | stop processing\nsrv  update_slots: all slots are idle\n"
        "eval time = 12.5 ms / 5 tokens\ntotal time = 20.5 ms / 9 tokens\n",
    ],
    ids=["Ollama without requests", "vLLM", "llama.cpp"],
)
def test_another_log_in_plain_text_gets_no_advice_about_columns(read, lines):
    with pytest.raises(BadInput, match=r"neither JSON, nor a table .* `dispatcher export`") as refusal:
        read(lines * 10)
    assert "--column" not in str(refusal.value)


@pytest.mark.parametrize("columns", [{}, {"output": "output_tokens"}])
@pytest.mark.parametrize("calls", [1, 3])
def test_a_request_may_keep_its_times_in_a_list_of_events(read, calls, columns):
    def call(at):
        events = [{"kind": "asked", "at": {"timestamp": NOW + 60 * at}}] * (at + 1)
        return {"output_tokens": 100 + at, "events": [*events, {"at": {"timestamp": NOW + 60 * at + 9}}]}

    text = json_lines(map(call, range(calls)))
    with pytest.raises(BadInput, match=r"line 1: .* give --column time=events\.0\.at\.timestamp"):
        read(text, columns=columns)
    first = {"time": "events.0.at.timestamp"}
    assert jobs(read(text, columns=columns | first)) == [(60 * at, 100 + at, False) for at in range(calls)]
    assert read(text, columns=first | {"finished": "events.-1.at.timestamp"}).work.tolist() == [9] * calls


def test_a_request_with_a_list_and_no_time_is_asked_for_its_time(read):
    with pytest.raises(BadInput, match=r"among 'when', 'tokens', 'messages' .* --column time=NAME"):
        read(json_lines([{"when": 1, "tokens": 2, "messages": [{"role": "user"}]}] * 2))


def test_bailian_has_seconds_and_small_blocks_that_are_hashed_one_by_one(read):
    chat = {"chat_id": 1, "parent_chat_id": -1, "input_length": 40, "output_length": 3}
    ids = [1, 2, 3], [1, 2, 4], [5, 2, 3]
    trace = read(json_lines(chat | {"timestamp": at * 1.5, "hash_ids": each} for at, each in enumerate(ids)))
    assert (jobs(trace)[2][0], trace.block_tokens[0]) == (3, 16)
    assert trace.blocks[0][:2] == trace.blocks[1][:2]
    assert not set(trace.blocks[0]) & set(trace.blocks[2])


def test_the_size_of_a_block_follows_from_the_prompts(read):
    def record(tokens):
        return {"time": tokens, "slots": 1, "input_tokens": tokens, "hash_ids": list(range(-(-tokens // 64)))}

    assert read(json_lines(map(record, (10, 700, 3000)))).block_tokens.tolist() == [64] * 3


MOONCAKE = "timestamp,input_length,output_length"
DOUBTS = {
    "line 2: .* 55.2 years before the rest": (LOGS / "zero_time.csv").read_text(),
    "line 4: .* after the rest": "time,slots\n2025-03-04 09:00,1\n2025-03-04 09:05,1\n2052-03-04 09:09,1",
    "spans 60.2 years. Give its unit": rows("time,slots", lambda at: (at * 10**8, 1)),
    "after the year 2100": rows("time,slots", lambda at: (5 * 10**13 + at * 10**9, 1)),
    "all 20 requests came within a second": rows("time,slots", lambda at: (NOW + at / 100, 1)),
    "by column 'ts', all 20": rows("ts,slots", lambda at: ("2025-03-04 09:00:00", 1)),
    "such as 570 .* seconds or milliseconds": rows(MOONCAKE, lambda at: (at * 30, 1, 1)),
    "such as 3000.5 .* seconds or milliseconds": rows(MOONCAKE, lambda at: (at * 30 + 0.5, 1, 1), 101),
    "in column 'time_ms' may be seconds": rows("time_ms,slots", lambda at: (NOW + at * 600, 1)),
    "'created_at' and 'start time' could each": rows(
        "created_at,start time,slots", lambda at: (NOW + 90, NOW + at * 4, 1), 5
    ),
    "'t' and 'created' could each": rows("t,created,slots", lambda at: (at % 3, NOW + at, 1)),
    "durations such as 1500": rows("time,method,duration", lambda at: (at * 1000, "POST", 1500)),
    "durations such as 900": rows("time,duration", lambda at: (at * 3, 900)),
    "durations such as 1.5": rows("start_time,duration,response_flags", lambda at: (at, 1.5, "-")),
    "every job is of size 0": rows("time,tokens,duration", lambda at: (at, 0, 2)),
    "named alike": "time,tokens,Tokens\n1,2,3",
    "column 'tokens' is empty": "time,tokens,duration\n1,,3",
}


@pytest.mark.parametrize("cause", DOUBTS)
def test_a_doubt_stops_the_reading_and_each_suggested_option_settles_it(save, cause):
    path = save(DOUBTS[cause])
    stopped = run("fit", path, status=2)
    assert re.search(cause, stopped.stderr), stopped.stderr
    suggested = re.findall(
        r"--trust-times|--\w+-unit (?:m?s)\b|--column (?:'[^']+'|\w+=(?!NAME)\w+)", stopped.stderr
    )
    for option in suggested or ["--time-unit ns"]:
        settled = run("fit", path, *shlex.split(option))
        assert yaml.safe_load(settled.stdout)["networks"]["log"]["users"]


@pytest.mark.parametrize(
    ("text", "span"),
    [
        (rows(MOONCAKE, lambda at: (at * 300, 1, 1)), 5.7),
        (rows(MOONCAKE, lambda at: (at * 10**8, 1, 1)), 19 * 10**5),
        (rows("time,slots", lambda at: (0, 1)), 0),
        (rows("created_at,start_time,slots", lambda at: (NOW + at, NOW + 3 * at, 1)), 19),
        (rows("timestamp,created,slots", lambda at: (NOW + at + 0.5, NOW + at, 1)), 19),
        (rows("arrival_time,created_at,slots", lambda at: (at, NOW - at * 9, 1)), 19),
    ],
    ids=range(6),
)
def test_a_sound_trace_raises_no_doubt(read, text, span):
    assert np.ptp(read(text).time) / 1e6 == span
