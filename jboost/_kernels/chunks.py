"""Feeds any number of rows to a compiled function of one shape, from the host.

NumPy cuts, pads and joins, since JAX would compile each of these for each new length.
"""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jboost._core.types import ArrayLike, PyTree
from jboost._kernels import loop


def cut(rows: PyTree, size: int) -> Iterator[tuple[int, PyTree]]:
    """Yields one or more chunks of `size` rows, each after its count of rows before the padding."""
    length = len(jax.tree.leaves(rows)[0])
    for start in range(0, max(length, 1), size):
        yield min(size, length - start), part(rows, start, start + size, size)


def part(rows: PyTree, start: int, stop: int, size: int | None = None) -> PyTree:
    """`rows[start:stop]`, padded to `size` if that is given."""
    length = len(jax.tree.leaves(rows)[0])
    if start == 0 and stop >= length == size:  # one whole chunk stays on its device
        return rows
    rows = jax.tree.map(lambda leaf: _on_host(leaf)[start:stop], rows)
    return jax.tree.map(np.array, rows) if size is None else loop.pad(rows, size, np)


def join(results: list[PyTree], count: int) -> PyTree:
    """The first `count` rows of the results of successive chunks, as NumPy arrays."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def map_chunks(function: Callable[[np.int32, PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Calls `function(count, chunk)` on each chunk in turn, and joins the results."""
    results = [
        jax.tree.map(np.asarray, function(np.int32(count), chunk))
        for count, chunk in cut(rows, size)
    ]
    return join(results, len(jax.tree.leaves(rows)[0]))


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, unit: str) -> Iterator[Callable[[float], object]]:
    """Yields a function that advances a bar between chunks. Compiled code holds no callback."""
    if not shown:
        yield lambda count: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install 'jboost[progress]'") from error
    layout = "{l_bar}{bar}| {n:.12g}/{total} {unit}s [{elapsed}<{remaining}]"
    with tqdm(total=total, unit=unit, bar_format=layout) as bar:
        done = 0.0

        def advance(count: float) -> None:
            nonlocal done
            done += count
            bar.update(round(done, 2) - bar.n)

        yield advance


def _on_host(leaf: ArrayLike) -> np.ndarray:
    return leaf if isinstance(leaf, np.ndarray) else jax.device_get(leaf)
