"""Times `yardstick.c`, a plain C loop of the cheapest tree booster. It needs gcc."""

import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

ROUNDS, WIDTH, DEPTH = 20_000, 8, 6


@functools.cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_name("yardstick.c")
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "booster.so"
        flags = [
            "-O3",
            "-march=native",
            "-fno-math-errno",
            "-ffinite-math-only",
            "-fno-signed-zeros",
            "-shared",
            "-fPIC",
        ]
        subprocess.run(["gcc", *flags, source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))


def nanoseconds(num_learners: int = 1000, repeats: int = 3) -> float:
    """Nanoseconds per learner per round on one core: the best of `repeats` runs."""
    rng = np.random.default_rng(0)
    contexts = rng.random((ROUNDS, WIDTH), np.float32)
    targets = np.sin(6 * contexts[:, 0] * contexts[:, 1]) + contexts[:, 2]
    feature = rng.integers(0, WIDTH, (DEPTH, num_learners), np.int32)
    cut = rng.random((DEPTH, num_learners), np.float32)
    run, seconds = _library().run, []
    for _ in range(repeats):
        leaves = np.zeros(2 * num_learners << DEPTH, np.float32)
        arrays = contexts, targets, feature, cut, leaves, np.zeros(ROUNDS, np.float32)
        start = time.perf_counter()
        run(ROUNDS, num_learners, WIDTH, *(a.ctypes.data_as(ctypes.c_void_p) for a in arrays))
        seconds.append(time.perf_counter() - start)
    return min(seconds) / ROUNDS / num_learners * 1e9
