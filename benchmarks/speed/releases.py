"""Times the jobs that users wait for, in turns with the last release, which it takes from git."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks._harness import data, report
from benchmarks.speed import _jobs

RELEASE, ROOT = "3e821bf", Path(__file__).resolve().parents[2]


def seconds(checkout: Path, job: str, clock: str) -> list[float]:
    """Runs a job in a new process, with no cache of compiled programs."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-P", _jobs.__file__, job, clock]
    return json.loads(subprocess.check_output(command, env=environment))


def check_out(folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", RELEASE, "jboost"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    return folder


def compare(name: str, description: str | None, jobs: dict) -> None:
    parser = report.arguments(description, data=False)
    parser.add_argument("--baseline", type=data.folder, help="a checkout, in place of the release")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the jobs' names")
    parser.add_argument("--clock", choices=("perf_counter", "process_time"), default="perf_counter")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        checkouts = (options.baseline or check_out(Path(folder))).resolve(), ROOT
        for job in (job for job in jobs if any(part in job for part in options.only)):
            turns = [
                [seconds(checkout, job, options.clock) for checkout in checkouts]
                for _ in range(options.repeats)
            ]
            for label, old, new in zip(job.split("|"), *np.min(turns, axis=0), strict=True):
                rows.append((label, f"{1e3 * old:,.2f}", f"{1e3 * new:,.2f}", f"{new / old:.2f}"))
                print(*rows[-1], sep="   ", flush=True)
    baseline = "The baseline" if options.baseline else f"Release {RELEASE}"
    table = report.table(("Job", f"{baseline}, ms", "This code, ms", "Ratio"), rows)
    clock = "CPU time" if options.clock == "process_time" else "Wall time"
    note = f"{clock}, the best of {options.repeats} turns. {report.machine()}"
    report.publish(options.out, name, table, note)


if __name__ == "__main__":
    compare("releases", __doc__, _jobs.RUNS)
