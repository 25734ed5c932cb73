"""Compile time, steady throughput and peak memory on whatever device JAX finds.

For each learner it varies N, the batch size and the action's dimension, one at a time from the
first value of each. It needs no data.
"""

import argparse
import functools
import importlib.metadata
import json
import platform
import time
from pathlib import Path

import jax
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

import jboost
from benchmarks._harness import report as _report
from benchmarks._harness import synthetic
from jboost import learners

LEARNERS = ("RandomTrees", "AdaptiveTrees", "Ridge", "Stumps", "MLP")
AXES = {
    "num_learners": "Learners, N",
    "batch_size": "Rows in a round, B",
    "action_dim": "Dimension of an action",
}
CPU_SWEEP = {"num_learners": [1000, 100, 10_000], "batch_size": [1, 32], "action_dim": [1, 8]}
ACCELERATOR_SWEEP = {
    "num_learners": [10_000, 1000, 100_000, 1_000_000],
    "batch_size": [1, 32, 1024],
    "action_dim": [1, 8, 64],
}
MEASURES = {
    "rows_per_second": "Rows per second",
    "compile_seconds": "Compile time, s",
    "peak_bytes": "Peak memory, bytes",
}


def measure(learner: str, num_learners: int, batch_size: int, action_dim: int, seconds: float):
    """One point. The state is donated and carried on, as in a long run."""
    work = 1e6 if jax.default_backend() == "cpu" else 1e8  # in one call, to hide its dispatch
    rounds = int(min(max(work / (num_learners * batch_size * action_dim), 4), 1024))
    rows = jax.device_put(synthetic.synthetic(rounds * batch_size, action_dim))
    booster = synthetic.booster(getattr(learners, learner)(), num_learners, action_dim)
    state = jax.block_until_ready(booster.init(jax.random.key(0), rows[0][0]))
    run = jax.jit(functools.partial(jboost.run, batch_size=batch_size), donate_argnums=1)

    start = time.perf_counter()
    program = run.lower(booster, state, *rows).compile()
    compile_seconds = time.perf_counter() - start

    for _ in ("warm up", "measure"):
        calls, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds or not calls:
            state, _ = jax.block_until_ready(program(booster, state, *rows))
            calls += 1
    rows_per_second = calls * rounds * batch_size / elapsed
    return {
        "compile_seconds": compile_seconds,
        "rows_per_second": rows_per_second,
        "ns_per_learner_per_row": 1e9 / rows_per_second / num_learners,
        "peak_bytes": synthetic.peak_bytes(program),
    }


def points(sweep: dict[str, list[int]]) -> list[dict[str, int]]:
    base = {axis: values[0] for axis, values in sweep.items()}
    return [base, *(base | {axis: value} for axis in sweep for value in sweep[axis][1:])]


def try_to_measure(learner: str, point: dict[str, int], seconds: float) -> dict:
    """A point that does not fit the device is recorded as such, and the sweep goes on."""
    try:
        return measure(learner, **point, seconds=seconds)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return {"error": "out of memory"}


def environment() -> dict:
    device = jax.devices()[0]
    packages = "jax", "jaxlib", "numpy", "optax"
    return {
        "backend": device.platform,
        "device": device.device_kind,
        "runtime": device.client.platform_version,
        "host": _report.machine(),
        "x64": jax.config.jax_enable_x64,
        "versions": {"python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in packages},
        "allocator_peak_bytes": (device.memory_stats() or {}).get("peak_bytes_in_use"),
    }


def plot(records: list[dict], sweep: dict[str, list[int]]) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    panels = figure.subplots(len(MEASURES), len(AXES), sharex="col", sharey="row")
    names = list(dict.fromkeys(record["learner"] for record in records))
    for column, (axis, title) in zip(panels.T, AXES.items(), strict=True):
        held = {other: sweep[other][0] for other in AXES if other != axis}
        for name in names:
            wanted = held | {"learner": name}
            line = [one for one in records if wanted.items() <= one.items() and "error" not in one]
            line.sort(key=lambda one, axis=axis: one[axis])
            for panel, key in zip(column, MEASURES, strict=True):
                panel.plot(
                    [one[axis] for one in line], [one[key] for one in line], "o-", label=name
                )
        column[0].set_title(", ".join(f"{k} = {v:,}" for k, v in held.items()), fontsize="small")
        column[-1].set(xlabel=title, xscale="log")
        column[-1].set_xticks(sweep[axis], [f"{value:,}" for value in sweep[axis]])
        column[-1].xaxis.set_minor_locator(NullLocator())
    for panel, (key, title) in zip(panels[:, 0], MEASURES.items(), strict=True):
        panel.set(ylabel=title, yscale="linear" if key == "compile_seconds" else "log")
    panels[list(MEASURES).index("compile_seconds"), 0].set_ylim(bottom=0)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def table_row(record: dict) -> list[str]:
    cells = [f"`{record['learner']}`", *(f"{record[axis]:,}" for axis in AXES)]
    if "error" in record:
        return [*cells, record["error"], "", "", ""]
    return [
        *cells,
        f"{record['compile_seconds']:.1f}",
        f"{record['rows_per_second']:,.0f}",
        f"{record['ns_per_learner_per_row']:.3g}",
        f"{record['peak_bytes'] / 2**20:,.2f}",
    ]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def main() -> None:
    parser = _report.arguments(__doc__, data=False)
    parser.set_defaults(out=Path("results"))
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=LEARNERS)
    defaults = CPU_SWEEP if jax.default_backend() == "cpu" else ACCELERATOR_SWEEP
    for axis, values in defaults.items():
        parser.add_argument(f"--{axis.replace('_', '-')}", type=positive, nargs="+", default=values)
    parser.add_argument("--seconds", type=float, default=0.25, help="of timing at each point")
    options = parser.parse_args()
    sweep = {axis: getattr(options, axis) for axis in AXES}
    jax.config.update("jax_enable_compilation_cache", False)
    options.out.mkdir(parents=True, exist_ok=True)

    records = []
    for learner in options.learners:
        for point in points(sweep):
            print(learner, point, flush=True)
            result = try_to_measure(learner, point, options.seconds)
            records.append({"learner": learner, **point, **result})
            report = environment() | {"results": records}  # rewritten each time, to survive Ctrl-C
            (options.out / "throughput.json").write_text(json.dumps(report, indent=1) + "\n")

    header = ["Learner", "N", "B", "Action size", "Compile, s", "Rows per second"]
    header += ["ns per learner per row", "Peak memory, MiB"]
    table = _report.table(header, map(table_row, records))
    _report.publish(options.out, "throughput", table, _report.machine())
    _report.publish_figure(options.out, "throughput", plot(records, sweep))


if __name__ == "__main__":
    main()
