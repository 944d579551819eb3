"""`dispatcher fit` on a million made-up rows in several formats, on a very long job, and on a gzip bomb.

Name formats as arguments to run only those.
"""

import gzip
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.figures import show, verdict
from dispatcher.traces.export import HEADER

ROWS = 1_000_000
START = datetime(2025, 3, 4)


def litellm(at, moment, user, tokens):
    times = f"{moment},{moment + timedelta(seconds=tokens / 32)}"
    return f'chatcmpl-{at},acompletion,1e-05,50,{tokens},{times},llama-3,{user},"{{""a"": 1}}",None,success\n'


def sacct(at, moment, user, tokens):
    elapsed = timedelta(seconds=tokens * 60 + at % 60)
    clock = f"{elapsed.days}-{elapsed.seconds // 3600:02}:{elapsed.seconds // 60 % 60:02}:{at % 60:02}"
    return f"{at}|{user}|gpu|{moment.isoformat(timespec='seconds')}|{clock}|COMPLETED\n"


def nginx(at, moment, user, tokens):
    seconds = f"{tokens / 32:.3f}"
    return (
        f'{{"time_local":"{moment:%d/%b/%Y:%H:%M:%S} +0000","remote_addr":"192.0.2.7","remote_user":"{user}",'
        f'"request":"POST /v1/chat/completions HTTP/1.1","status":"200","body_bytes_sent":"{tokens * 4}",'
        f'"request_time":"{seconds}","upstream_response_time":"{seconds}"}}\n'
    )


def mooncake(at, moment, user, tokens):
    blocks = list(range(at, at + 20))
    return (
        json.dumps(
            {"timestamp": at * 86, "input_length": 10_000, "output_length": tokens, "hash_ids": blocks}
        )
        + "\n"
    )


def aiperf(at, moment, user, tokens):
    start = int(moment.timestamp() * 1e9)
    metadata = {
        "session_num": at,
        "request_start_ns": start,
        "request_end_ns": start + 10**9,
        "was_cancelled": False,
    }
    values = {"input_sequence_length": 50, "output_sequence_length": tokens, "request_latency": 1000.5}
    metrics = {name: {"value": value, "unit": "-"} for name, value in values.items()}
    return json.dumps({"metadata": metadata, "metrics": metrics, "error": None}) + "\n"


def ollama(at, moment, user, tokens):
    took = f"{tokens / 32:.9f}s"
    return f'[GIN] {moment:%Y/%m/%d - %H:%M:%S} | 200 | {took:>13} |       192.0.2.7 | POST     "/api/chat"\n'


def export(at, moment, user, tokens):
    first, end = (f"{moment + timedelta(seconds=0.1 + each / 50)}+00:00" for each in (0, tokens))
    job = f"{moment}+00:00,chat,{user},completed,{tokens / 50},{end},0,{at:032x}"
    usage = f"gpu{at % 4},{moment}+00:00,{first},1600,512,{tokens}"
    blocks = f'512,"[1,{at + 2},{at + ROWS + 2}]"'
    session = f"{at % 500 + at // 5000 * 500:032x},{30_000 if at % 5000 >= 500 else ''},tool,1,0"
    return f"{job},{usage},1.0,8,64,64,450000,{blocks},{session}\n"


FORMATS = {
    "litellm.csv": (
        "request_id,call_type,spend,prompt_tokens,completion_tokens,startTime,endTime,model,user,metadata,"
        "cache_hit,status\n",
        litellm,
    ),
    "sacct.txt": ("JobID|User|Partition|Submit|Elapsed|State\n", sacct),
    "nginx.jsonl.gz": ("", nginx),
    "aiperf.jsonl": ("", aiperf),
    "ollama.log": ("", ollama),
    "export.csv": (HEADER + "\n", export),
    "mooncake.jsonl": ("", mooncake),
}


def write(path, header, row):
    chance = random.Random(0)
    with gzip.open(path, "wt", compresslevel=1) if path.suffix == ".gz" else path.open("w") as file:
        file.write(header)
        for at in range(ROWS):
            moment = START + timedelta(milliseconds=at * 86)
            file.write(row(at, moment, f"user{chance.randrange(500)}", 1 + int(chance.expovariate(1 / 200))))


def measure(label, *arguments, status=0):
    """The whole command's seconds and peak megabytes."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "dispatcher", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        said = process.stderr.read()
        _, ended, usage = os.wait4(process.pid, 0)
    assert os.waitstatus_to_exitcode(ended) == status, said
    return show(label, [time.perf_counter() - began], "s"), show("", [usage.ru_maxrss * 1024 / 1e6], "MB")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, figures = Path(name), []
        for file in sys.argv[1:] or FORMATS:
            write(folder / file, *FORMATS[file])
            figures.append(measure(f"fit {file}, {ROWS:,} rows", "fit", folder / file))
            (folder / file).unlink()
        seconds, megabytes = map(max, zip(*figures, strict=True))
        verdict(
            "30 s and 300 MB",
            f"at most {seconds:.0f} s and {megabytes:.0f} MB",
            seconds <= 30 and megabytes <= 300,
        )

        (folder / "long.csv").write_text("time,slots,user\n0,1000000,a\n5,3,b\n")
        config = folder / "long.yaml"
        measure(
            "fit two rows, one of a million slots", "fit", folder / "long.csv", "--capacity", 1, "-o", config
        )
        measure(
            "replay them under six policies", "replay", "--config", config, "--trace", folder / "long.csv"
        )

        (folder / "bomb.gz").write_bytes(
            gzip.compress(b"time,slots\n") + gzip.compress(b"1,1\n" * 2**22) * 600
        )
        measure("refuse 10 MB that expand to 10 GB", "fit", folder / "bomb.gz", status=2)


if __name__ == "__main__":
    main()
