"""Counts the launches, host waits and copies in the programs that XLA compiles for an A100.

It needs the `gpu-counts` extra and no GPU, and it fails if a count passes its budget.
"""

import math

import jax

from benchmarks._harness import census, report
from benchmarks.speed._gpu_programs import Budget, Program, programs

HEADER = "Program", "Launches a row", "Waits a row", "KB copied a row", "Open loops"
UNITS = 1, 1, 1000, 1


def per_row(program: Program, counts: census.Census) -> Budget:
    launches, waits, copied = (count / program.rows for count in counts[:3])
    return Budget(launches, waits, copied / program.runs, counts.open_loops)


def breaches(program: Program, found: Budget) -> list[str]:
    return [
        f"{program.name}: {field} is {count:,.6g}, over its budget of {limit:,g}"
        for field, count, limit in zip(Budget._fields, found, program.budget, strict=True)
        if count > limit
    ]


def cell(count: float, limit: float, unit: int) -> str:
    text = f"{count / unit:,.0f}" if count / unit >= 100 else f"{round(count / unit, 4):.3g}"
    return text if math.isinf(limit) else f"{text} ({limit / unit:g})"


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the programs' names")
    options = parser.parse_args()
    census.use_no_device()
    chosen = [each for each in programs() if any(part in each.name for part in options.only)]
    if not chosen:
        parser.error(f"no program's name contains any of {options.only}")
    if options.out and options.only != [""]:
        parser.error("--out records the whole table, so it cannot go with --only")

    rows, over = [], []
    for program in chosen:
        found = per_row(program, census.census(census.compile_for_gpu(*program.build())))
        rows.append((program.name, *map(cell, found, program.budget, UNITS)))
        over += breaches(program, found)
        print(*rows[-1], sep="   ", flush=True)
    note = f"Compiled for an A100 by JAX {jax.__version__}. Each budget is in brackets."
    report.publish(options.out, "gpu_counts", report.table(HEADER, rows), note)
    if over:
        raise SystemExit("\n".join(over))


if __name__ == "__main__":
    main()
