"""A trace reads the same however it was saved, or the error names the row and the cause."""

import bz2
import gzip
import io
import json
import lzma
import os
import random
import tarfile
from pathlib import Path

import pytest
from xopen import xopen

from dispatcher.traces.errors import BadInput
from dispatcher.traces.reader import read_trace
from dispatcher.traces.sessions import ENDINGS
from dispatcher.traces.trace import Reading
from tests.support.commands import json_lines

AZURE = """TIMESTAMP,ContextTokens,GeneratedTokens
2024-05-14 13:05:00.2500000,4808,16
2024-05-14 13:05:01.0000000,110,40
2024-05-14 13:06:00.7500000,7,1200
"""
EXPECTED = [(0, 1), (0.75, 2.5), (60.5, 75)]  # seconds after the first, and slots of 16 tokens


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, Reading(0.5, **options))

    return read


def requests(trace):
    return sorted(zip(((trace.time - trace.time.min()) / 1e6).tolist(), trace.work.tolist(), strict=True))


def table(header, times, sizes=(16, 40, 1200), separator=","):
    return "\n".join(separator.join(map(str, row)) for row in (header, *zip(times, sizes, strict=True)))


def lines(*records):
    return json_lines(records)


def tar(**files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


RECORDS = [{"ts": time, "tokens": size} for time, size in ((5, 16), (5.75, 40), (65.5, 1200))]
SAME = {
    "plain": AZURE,
    "bom": AZURE.encode("utf-8-sig"),
    "utf-16": AZURE.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a bom": AZURE.encode("utf-16-be"),
    "old mac": AZURE.replace("\n", "\r"),
    "gzip": gzip.compress(AZURE.encode()),
    "bzip2": bz2.compress(AZURE.encode()),
    "xz": lzma.compress(AZURE.encode("utf-16")),
    "joined gzip": gzip.compress(AZURE[:50].encode()) + gzip.compress(AZURE[50:].encode()),
    "tar from macOS": gzip.compress(tar(**{"logs/._a.csv": "attributes", "logs/a.csv": AZURE})),
    "array": json.dumps(RECORDS),
    "indented array": json.dumps(RECORDS, indent=2),
    "array with NaN, an item a line": json.dumps([record | {"cost": float("nan")} for record in RECORDS])
    .replace("}, ", "},\n")
    .replace("}]", "},\n// the end\n]"),
    "indented objects": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "array in a summary": json.dumps({"date": "2024-05-14", "duration": 61, "run": {"requests": RECORDS}}),
    "pages": lines({"data": RECORDS[:2], "page": 1}, {"data": RECORDS[2:], "page": 2}),
    "parallel arrays": lines({"ts": [5, 5.75, 65.5], "tokens": [16, 40, 1200], "tags": []}),
    "nested": lines(*({"at": {"ts": r["ts"]}, "a": {"b": {"c": {"tokens": r["tokens"]}}}} for r in RECORDS)),
    "start and end": table(("start", "end"), (0, 0.75, 60.5), (0.5, 2, 98)),
    "start and end after a wait": "submitted_at,started_at,finished_at\n0,1,1.5\n0.75,2,3.25\n60.5,61,98.5",
    "durations with units": table(("time", "duration"), (0, 0.75, 60.5), ("500ms", "1.25 s", "0.625min")),
    "Go's durations": table(("time", "duration"), (0, 0.75, 60.5), ("500000µs", "1s250ms", "0h0m37.5s")),
    "spaces": table(("time(s)", "tokens"), (0, 0.75, 60.5), separator="  ").replace("\n", " a b c \n")
    + " a b c",
    "psql": " ts   | tokens\n------+-------\n 5    | 16\n 5.75 | 40\n 65.5 | 1200\n(3 rows)\n",
    "tabs": AZURE.replace(",", "\t"),
    "bars": AZURE.replace(",", " | "),
    "semicolons": "sep=;\n" + AZURE.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "a comma in a name": "time;cost, EUR;tokens\n0;1,5;16\n0,75;2;40\n60,5;3;1200",
    "thousands": AZURE.replace("1200", '"1,200"'),
    "lower case": AZURE.lower(),
    "titles": "Requests, May\n\n# exported today\n,,\n" + AZURE,
    "a title that names columns": "Requests by time and tokens\n" + AZURE,
    "a title in a code page": ("Requêtes\n" + AZURE).encode("cp1252"),
    "comments": AZURE.replace(",40\n", ",40\n# restarted, twice, today\n#\n"),
    "blank rows": AZURE.replace("\n", "\n\n,,\n  \n"),
    "repeated header": AZURE.replace(",40\n", ",40\nTIMESTAMP,ContextTokens,GeneratedTokens\n"),
    "unsorted": "\n".join(AZURE.split("\n")[at] for at in (0, 3, 1, 2)),
    "iso with zones": table(
        ("time", "tokens"),
        ("2024-05-14T13:05:00.25Z", "2024-05-14T15:05:01+02:00", "2024-05-14T08:06:00.75-05:00"),
    ),
    "american": table(
        ("time", "tokens"), ("5/14/2024 1:05:00.25 PM", "5/14/2024 1:05:01 PM", "5/14/2024 1:06:00.75 PM")
    ),
    "zones after GMT": table(
        ("time", "tokens"),
        ("Tue May 14 2024 15:05:00.25 GMT+0200", "14/May/2024:13:05:01 +0000", "2024-05-14 13:06:00.75 UTC"),
    ),
    "german": AZURE.replace("2024-05-14", "14.05.2024"),
    "month name": AZURE.replace("2024-05-14", "Tue 14-May-24"),
    "slashes": AZURE.replace("2024-05-14", "2024/5/14"),
    "date apart": AZURE.replace("TIMESTAMP", "Date,Time").replace(" ", ","),
    "unix seconds": table(("ts", "Output Tokens"), (1715691900.25, 1715691901, 1715691960.75)),
    "unix milliseconds": table(("ts", "tokens"), (1715691900250, 1715691901000, 1715691960750)),
    "unit in the name": table(("Time (ms)", "duration_ms"), (0, 750, 60500), (500, 1250, 37500)),
    "decimal commas": table(("time", "duration"), ("1,250", "2", "61,75"), ("0,5", "1,25", "37,5"), ";"),
    "mooncake": lines(
        *(
            {"timestamp": time, "input_length": 9, "output_length": size, "hash_ids": [1]}
            for time, size in ((0, 16), (750, 40), (60500, 1200))
        )
    ),
    "openai log": lines(
        *(
            {"created": time, "usage": {"completion_tokens": size}}
            for time, size in ((5, 16), (5.75, 40), (65.5, 1200))
        )
    ),
    "burstgpt": "Timestamp,Session ID,Elapsed time,Model,"
    "Request tokens,Response tokens,Total tokens,Log Type\n"
    "5,,3,ChatGPT,4,16,20,API log\n5.75,a,3,GPT-4,4,40,44,Conversation log\n"
    "65.5,,9,GPT-4,4,1200,1204,API log\n",
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_requests(read, form):
    assert requests(read(SAME[form])) == EXPECTED


REFUSED = {
    "": "is empty",
    AZURE.split()[0]: "no requests",
    AZURE.replace(",40", ",many"): "line 3: 'many' in column 'GeneratedTokens' is not a number",
    AZURE.replace(",40", ",NaN"): "line 3: 'NaN' .* not a number",
    AZURE.replace(",40", ",-4"): "line 3: .* negative",
    AZURE.replace(",40", ",4.5"): "line 3: .* not a whole number",
    AZURE.replace(",40", ",1e30"): "line 3: this job takes",
    AZURE.replace(",40", ""): "line 3: column 'GeneratedTokens' is empty",
    "time,duration\n1,": "line 2: column 'duration' is empty",
    "time,duration\n1,2s or so": "line 2: '2s or so' .* not a number",
    AZURE.replace("1200", "1,200"): "line 4: 4 cells, but the header has 3",
    AZURE.replace(",40", ',"40'): "line 3: a quote is unclosed",
    AZURE + "Total,4925,1256": "line 5: the last row .* totals",
    "user,time,tokens\nana,1,2\nbob,2,3\nTotal,3,5\n\n": "line 4: .* totals",
    AZURE + ",1,1": "line 5: column 'TIMESTAMP' is empty",
    AZURE + "#N/A,1,1": "line 5: '#N/A' .* not a time",
    AZURE + "17,1,1": "line 5: .* is a number, but the rows above hold dates",
    AZURE.replace("05-14", "02-30"): "line 2: .* not a day",
    AZURE.replace("2024-05-14", "May 14"): "line 2: .* not a time",
    AZURE.replace("2024-05-14", "14 May 2024").replace(",4808", " EST,4808"): "line 2: .* not a time",
    "time,tokens\n13/05/2024 10:00,1\n05/14/2024 10:00,1": "line 3: .* not a day",
    AZURE.replace("2024-05-14", "01/02/2024"): "line 2: .* --date-order",
    AZURE.replace("Generated", "Made"): "line 1: .*'MadeTokens'.* --column output=NAME",
    AZURE.replace("Context", "Generated"): "two columns are named",
    "time,tokens\n05:00.3,4": "line 2: .* spreadsheet",
    "time,tokens\n1.71569E+12,4": "line 2: .* spreadsheet",
    "time,tokens\n45426.54514,4\n45426.54521,4": "--time-unit d",
    "date,tokens\n2024-05-14,4\n2024-05-14,5": "whole days",
    "time;tokens\n1,250;4": "line 2: .* --decimal",
    '{"time": 1, "tokens": 2}\n{"time": 2,': "line 2: not a JSON object",
    '{"time": 1, "tokens": 2}\n\n{"time": 2}': "line 3: .* no column for the size",
    '[{"time": 1, "tokens": 2},\n[3]]': "line 2: not a JSON object",
    '[{"time": 1, "tokens": 2},\n': "ends in the middle of an array",
    '2},\n{"time": 1, "tokens": 2}]': "begins or ends in the middle of an array",
    json.dumps(RECORDS, indent=1).replace("40", '"many"'): "line 6: 'many'",
    '{"time": 1, "tokens": 2}\nstarting up': "line 2: .*grep",
    '{"time": [1, 2], "tokens": [2]}': "arrays differ in length",
    '{"a": {"ts": 1, "tokens": 2}, "b": {"tokens": 3}}': "output=a.tokens or --column output=b.tokens",
    '{"a":' * 990 + "1" + "}" * 990: "line 1: .* too deep",
    "start,end\n5,4": "line 2: the end, '4' in 'end', doesn't follow the start",
    "when size\n1 2": "among 'when', 'size' there is no column for the time",
    '::1 - - [04/Mar/2025:09:00:00 +0000] "POST /v1 HTTP/1.1" 200 5': "access log in plain text",
    "1,16\n5,40": "neither JSON, nor a table with a header.* it begins '1,16'",
    b"PAR1\x15\x04": "not text.* Parquet",
    gzip.compress(b"PAR1\x15\x04"): "is not text",
    b"SQLite format 3\0": "dispatcher export",
    b"version https://git-lfs.github.com/spec/v1": "git lfs pull",
    tar(a=AZURE, b=AZURE): "several files: 'a', 'b'",
    tar(README="Read me", b=AZURE): "several files: 'README'",
    gzip.compress(tar(a=AZURE), 0).replace(b"1200", b"1300"): "can't read .* CRC",
    bz2.compress(AZURE.encode())[:-9]: "can't read",
    lzma.compress(AZURE.encode())[:-20] + bytes(20): "can't read",
    "user,time,tokens\nana,1,2\nJosé,2,3".encode("cp1252"): "line 3: .* --encoding",
    gzip.compress(AZURE.encode())[:-12]: "can't read",
    b"PK\x03\x04": "Unpack an archive, and save a workbook",
    AZURE.encode("utf-16")[:-1]: "can't read .* UTF-8",
}


@pytest.mark.parametrize("content", REFUSED, ids=REFUSED.values())
def test_a_bad_file_is_refused_with_the_row_and_cause(read, content):
    with pytest.raises(BadInput, match=REFUSED[content]):
        read(content)


def test_a_later_row_settles_the_order_of_day_and_month(read):
    trace = read("time,tokens\n01/02/2024 00:00:01,16\n13/02/2024 00:00:01,16")
    assert requests(trace)[1][0] == 12 * 86400


def test_options_settle_what_the_file_leaves_open(read):
    days = "time,tokens\n01/02/2024 00:00:01,16\n02/02/2024 00:00:01,16"
    assert requests(read(days, date_order="dmy"))[1][0] == 86400
    assert requests(read(days, date_order="mdy"))[1][0] == 31 * 86400
    assert requests(read("time;tokens\n0;16\n1,250;16", decimal=","))[1][0] == 1.25
    assert requests(read("time,tokens\n45426.25,16\n45426.5,16", time_unit="d"))[1][0] == 21600
    assert list(read("user,time,tokens\nJosé,2,3".encode("cp1252"), encoding="cp1252").users) == ["José"]
    assert list(read("user,time,tokens\nJosé,2,3".encode("utf-8-sig"), encoding="cp1252").users) == ["José"]


@pytest.mark.parametrize("name", ["trace.csv.gz", "trace.csv.zst"])
def test_the_content_and_not_the_name_says_how_a_file_is_packed(tmp_path, name):
    with xopen(tmp_path / name, "w", threads=0) as file:
        file.write(AZURE)
    (tmp_path / name).rename(tmp_path / "packed.csv")
    (tmp_path / name).write_text(AZURE)
    assert [requests(read_trace(path, Reading(0.5))) for path in tmp_path.iterdir()] == [EXPECTED] * 2


def test_a_trace_may_come_through_a_pipe():
    source, sink = os.pipe()
    with open(sink, "wb") as file:
        file.write(gzip.compress(tar(a=AZURE)))
    with open(source, "rb"):
        assert requests(read_trace(Path(f"/dev/fd/{source}"), Reading(0.5))) == EXPECTED


def test_any_column_can_be_named(read):
    trace = read(
        "who,when,tokens,took\nana,3,999,2", columns={"user": "WHO", "time": "when", "duration": "took"}
    )
    assert (list(trace.users), requests(trace)) == (["ana"], [(0, 4)])
    with pytest.raises(BadInput, match="--column names 'nobody'"):
        read(AZURE, columns={"user": "nobody"})


@pytest.mark.parametrize("content", ["start,tokens\n1,2", lines({"start": 1, "tokens": 2})])
def test_a_misspelt_column_is_named_beside_those_that_exist(read, content):
    with pytest.raises(BadInput, match="names 'strat', which is not among 'start', 'tokens'"):
        read(content, columns={"time": "strat"})


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("0:00:05", 5), ("01:02:03,5", 3723.5), ("0 days 00:00:05.250000", 5.25), ("1 day, 0:00:01", 86401)],
)
@pytest.mark.parametrize("column", ["duration", "duration_ms"])
def test_a_duration_may_be_hours_minutes_and_seconds(read, column, text, seconds):
    assert requests(read(f'time,{column}\n1,"{text}"')) == [(0, seconds / 0.5)]


def test_a_duration_that_may_be_hours_or_minutes_is_refused(read):
    with pytest.raises(BadInput, match=r"line 2: '1:05' .* H:MM:SS"):
        read("time,duration\n1,1:05")


def test_tokens_become_slots_at_the_stated_rates(read):
    trace = read(AZURE, tokens_per_second=8, prefill_per_second=4808)
    assert trace.work[0] == 4 + 2


@pytest.mark.parametrize("shape", ["array", "wrapped", "parallel"])
def test_a_large_json_document_on_one_line_is_read_whole(read, shape):
    rows = [{"time": row, "tokens": 16, "text": "x" * 20_000} for row in range(200)]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    content = json.dumps({"array": rows, "wrapped": {"n": 1, "data": rows}, "parallel": columns}[shape])
    assert requests(read(content)) == [(row, 1) for row in range(200)]


def test_a_file_that_expands_too_far_is_refused_before_its_rows_are_read(tmp_path):
    (tmp_path / "bomb").write_bytes(gzip.compress(b"time,slots\n") + gzip.compress(b"1,1\n" * 2**18) * 100)
    with pytest.raises(BadInput, match="more than 200 times its size"):
        read_trace(tmp_path / "bomb", Reading(1), lambda rows, done: pytest.fail("rows were read"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_progress_is_the_fraction_of_the_file(tmp_path, pack):
    (tmp_path / "t").write_bytes(
        pack(b"time,slots,id\n" + b"".join(b"%d,1,%099d\n" % (n, n) for n in range(9000)))
    )
    told = []
    read_trace(tmp_path / "t", Reading(1), lambda rows, done: told.append(done - rows / 9000))
    assert len(told) == 2
    assert told == pytest.approx([0, 0], abs=0.1)


def test_damaged_files_are_read_or_refused_but_never_crash(read):
    chance = random.Random(0)
    samples = [form.encode() if isinstance(form, str) else form for form in (SAME | SAME_SESSIONS).values()]
    pieces = [*(bytes([byte]) for byte in b'\0\xff\r\n",;.:-/ e{}[9'), b"9" * 400, b"\\ud800", "²٣".encode()]
    outcomes = set()
    for _ in range(1500):
        data = bytearray(chance.choice(samples))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(data))
            data[at : at + chance.randint(0, 3)] = chance.choice(pieces)
        try:
            outcomes.add(bool((read(bytes(data)).work >= 0).all()))
        except BadInput as error:
            assert "trace" in str(error)
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


SESSION = """session_id,user,timestamp_ms,delay,output_length,finish_reason
a,ana,0,,32,tool_calls
b,bob,500,,16,length
a,ana,,2000,16,TOOL_USE
b,bob,,0,16,max_tokens
a,ana,,1500,16,end_turn
"""


def as_records(text):
    header, *rows = (line.split(",") for line in text.splitlines())
    return [{name: cell for name, cell in zip(header, row, strict=True) if cell} for row in rows]


SAME_SESSIONS = {
    "csv": SESSION,
    "json lines": lines(*as_records(SESSION)),
    "nulls": lines(*({"timestamp_ms": None, "delay": None} | record for record in as_records(SESSION))),
    "wrapped array": json.dumps({"requests": as_records(SESSION)}, indent=2),
    "blanks from R": SESSION.replace(",,", ",NA,"),
    "the user named once": SESSION.replace("ana,,", ",,").replace("bob,,", ",,"),
    "a delay on first rows": SESSION.replace("0,,", "0,0,"),
    "delays in seconds": SESSION.replace("delay", "Delay (s)").replace("2000", "2").replace("1500", "1.5"),
    "delays with units": SESSION.replace("2000", "2s").replace("1500", "1500 ms"),
    "times as well": SESSION.replace(",,2", ",3000,2").replace(",,0", ",1000,0").replace(",,15", ",5000,15"),
}


@pytest.mark.parametrize("form", SAME_SESSIONS)
def test_every_form_gives_the_same_sessions(read, form):
    trace = read(SAME_SESSIONS[form])
    assert trace.session.tolist() == trace.user.tolist() == [0, 1, 0, 1, 0]
    assert trace.follows.tolist() == [-1, -1, 0, 1, 2]
    assert trace.delay[2:].tolist() == [2, 0, 1.5]
    assert (trace.time / 1e6).tolist() == [0, 0.5, 3, 1, 5]
    assert [ENDINGS[code] for code in trace.ending] == ["tool", "limit", "tool", "limit", "end"]


def test_a_sessions_rows_may_be_in_any_order_if_each_has_a_time(read):
    header, *rows = SAME_SESSIONS["times as well"].splitlines()
    assert read("\n".join([header, *reversed(rows)])).follows.tolist() == [2, 3, 4, -1, -1]


def test_a_row_without_a_delay_or_a_session_comes_at_its_own_time(read):
    trace = read("time,session,delay,tokens\n0,a,,16\n9,a,,16\n,a,1000,16\n20,,-3,16")
    assert trace.session.tolist() == [0, 0, 0, -1]
    assert trace.follows.tolist() == [-1, -1, 1, -1]


BAD_SESSIONS = {
    "line 5: .* no first row": SESSION.replace("b,bob,,", "c,bob,,"),
    "line 1: .* no first row": lines(*as_records(SESSION)[::-1]),
    "line 1: this row has a delay and no time": lines(*as_records(SESSION)[2:]),
    "line 4: '-2000' in column 'delay' is negative": SESSION.replace("2000", "-2000"),
    "line 3: '-1' in column 'delay' is negative": lines(*as_records(SESSION)).replace('"2000"', "-1"),
    "line 4: 'soon' .* not a number": SESSION.replace("2000", "soon"),
    "line 4: .* over a year": SESSION.replace("2000", "1e15"),
    "line 4: column 'timestamp_ms' is empty": SESSION.replace("2000", ""),
    "line 4: .* no session": SESSION.replace("a,ana,,2", ",ana,,2"),
}


@pytest.mark.parametrize("cause", BAD_SESSIONS)
def test_a_bad_session_is_refused_by_line(read, cause):
    with pytest.raises(BadInput, match=cause):
        read(BAD_SESSIONS[cause])
