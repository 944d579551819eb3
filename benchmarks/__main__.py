"""`make bench`: every speed benchmark in turn, or those that are named. Run it on a quiet machine."""

import os
import platform
import subprocess
import sys

BENCHMARKS = (
    "throughput",
    "latency",
    "gateway",
    "joined",
    "long_prompts",
    "many_streams",
    "decision",
    "priced_decision",
    "index_table",
    "startup",
    "replay_speed",
    "trace_reading",
    "what_if",
    "history",
    "fleet",
    "idle_agent",
    "live_age",
    "ordinary",
    "routers",
    "sessions",
    "swaps",
)

print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}", flush=True)
failed = False
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}", flush=True)
    failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
sys.exit(failed)
