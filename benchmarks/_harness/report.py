"""Times calls, and prints tables and records them for the manual."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

from benchmarks._harness import data as _data
from benchmarks._harness import pages


def arguments(description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    """The flags that the benchmarks share."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("--data", type=_data.folder, required=True, help="the data folder")
    parser.add_argument(
        "--out", type=Path, help="a folder for tables and plots; the manual's is docs/results"
    )
    return parser


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of one call, waiting for any arrays that it returns."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def turn_about(calls: dict[str, Callable[[], Any]], repeats: int = 3) -> dict[str, float]:
    """Each call's best time, taken in turns so that a noisy spell hits them all."""
    rounds = [{name: seconds(call) for name, call in calls.items()} for _ in range(repeats)]
    return {name: min(times[name] for times in rounds) for name in calls}


def machine() -> str:
    """One line on the hardware and versions, to go under a table of timings."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"Measured on {models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
        f"device `{jax.devices()[0].device_kind}`, Python {platform.python_version()}, "
        f"JAX {jax.__version__}."
    )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[str(cell).replace("|", "\\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def publish(out: Path | None, name: str, *paragraphs: str) -> None:
    """Prints a result, and writes it to `<out>/<name>.md` if there is an `out`.

    If `out` is the manual's folder, the pages that show the result are rewritten too.
    """
    text = "\n\n".join(paragraphs) + "\n"
    print(text, flush=True)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        (out / f"{name}.md").write_text(text, encoding="utf-8")
        if out.resolve() == pages.RESULTS:
            pages.refresh(pages.every_page(), only=name)


def publish_figure(out: Path | None, name: str, figure: Any) -> None:
    """Writes a Matplotlib figure to `<out>/<name>.png` if there is an `out`."""
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        figure.savefig(out / f"{name}.png", dpi=110, bbox_inches="tight")
