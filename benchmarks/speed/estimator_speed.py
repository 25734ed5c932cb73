"""Times the estimators' first call and their one-row calls, beside those of another checkout."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks._harness import data, report
from benchmarks.speed import _latency_probe


def seconds(checkout: Path, job: str, clock: str) -> float:
    """Runs a job in a new process, with no cache of compiled programs."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-P", _latency_probe.__file__, job, clock]
    return float(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--baseline", type=data.folder, required=True, help="a checkout of 0.1.0")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--clock", choices=("perf_counter", "process_time"), default="perf_counter")
    options = parser.parse_args()
    checkouts, rows = (options.baseline.resolve(), Path(__file__).resolve().parents[2]), []
    for job in _latency_probe.JOBS:
        turns = [
            [seconds(c, job, options.clock) for c in checkouts] for _ in range(options.repeats)
        ]
        old, new = map(min, zip(*turns, strict=True))
        rows.append((job, f"{1e3 * old:,.2f}", f"{1e3 * new:,.2f}", f"{new / old:.2f}"))
    table = report.table(("Job", "Release 0.1.0, ms", "Now, ms", "Ratio"), rows)
    clock = "CPU time" if options.clock == "process_time" else "Wall time"
    report.publish(options.out, "estimator_speed", table, f"{clock}. {report.machine()}")


if __name__ == "__main__":
    main()
