"""Uses the online estimators from four threads at once, and interrupts them with signals."""

import concurrent.futures
import itertools
import pickle
import signal
import tempfile
import time
from pathlib import Path

import numpy as np

import jboost
from benchmarks._harness import report
from jboost import river, sklearn

THREADS = 4
X = np.random.default_rng(0).normal(size=(1000, 8))
Y = X[:, 0] + np.abs(X[:, 1])


class Interruption(Exception):
    pass


class SklearnRows:
    """Learns and predicts by row number, as `RiverRows` does."""

    name = "scikit-learn"

    def __init__(self) -> None:
        self.model = sklearn.OnlineRegressor()

    def learn(self, row: int) -> None:
        self.model.partial_fit(X[[row % len(X)]], Y[[row % len(X)]])

    def predict(self, row: int) -> float:
        return self.model.predict(X[[row % len(X)]])[0]

    def count(self) -> int:
        return self.model.n_samples_seen_


class RiverRows:
    name = "River"

    def __init__(self) -> None:
        self.model = river.OnlineRegressor()

    def learn(self, row: int) -> None:
        self.model.learn_one(dict(enumerate(X[row % len(X)].tolist())), Y[row % len(X)])

    def predict(self, row: int) -> float:
        return self.model.predict_one(dict(enumerate(X[row % len(X)].tolist())))

    def count(self) -> int:
        return self.model._slots_.rows + len(self.model._unseen_)


def threads(rows: SklearnRows | RiverRows, seconds: float) -> tuple[int, int, int]:
    """The rows given, the errors raised, and the rows that the model did not count."""
    rows.learn(0)
    end = time.monotonic() + seconds

    def work(_: int) -> tuple[int, int]:
        given = errors = 0
        while time.monotonic() < end:
            given += 1
            try:
                rows.learn(given)
                errors += not np.isfinite(rows.predict(given))
            except Exception:
                errors += 1
        return given, errors

    with concurrent.futures.ThreadPoolExecutor(THREADS) as pool:
        given, errors = np.sum(list(pool.map(work, range(THREADS))), axis=0)
    return given, errors, 1 + given - rows.count()


def signals(rows: SklearnRows | RiverRows, count: int) -> int:
    """How many times a model, saved after a signal, is not that of an uninterrupted run."""

    def interrupt(*arguments: object) -> None:
        raise Interruption

    rows.learn(0)
    twin, lost = pickle.loads(pickle.dumps(rows)), 0
    handler = signal.signal(signal.SIGALRM, interrupt)
    with tempfile.TemporaryDirectory() as folder:
        for wait in np.random.default_rng(0).uniform(1e-4, 5e-3, count):
            try:
                signal.setitimer(signal.ITIMER_REAL, wait)
                for row in itertools.count(rows.count()):
                    rows.learn(row)
            except Interruption:
                pass
            for row in range(twin.count(), rows.count()):
                twin.learn(row)
            try:
                jboost.save(Path(folder) / "model", rows.model)
                rows.model = jboost.load(Path(folder) / "model")
                is_whole = rows.predict(0) == twin.predict(0)
            except RuntimeError:
                is_whole = False
            if not is_whole:
                rows, lost = pickle.loads(pickle.dumps(twin)), lost + 1
    signal.signal(signal.SIGALRM, handler)
    return lost


def main() -> None:
    parser = report.arguments(__doc__, data=False)
    parser.add_argument("--seconds", type=float, default=60, help="for which the threads run")
    parser.add_argument("--signals", type=int, default=200)
    options = parser.parse_args()
    kinds = SklearnRows, RiverRows
    with concurrent.futures.ThreadPoolExecutor(len(kinds)) as pool:
        counts = list(pool.map(lambda kind: threads(kind(), options.seconds), kinds))
    results = [
        (kind.name, *(f"{n:,}" for n in found), signals(kind(), options.signals))
        for kind, found in zip(kinds, counts, strict=True)
    ]
    header = (
        "Regressor",
        f"Rows from {THREADS} threads in {options.seconds:g} s",
        "Errors",
        "Rows lost",
        f"Models lost to {options.signals} signals",
    )
    report.publish(options.out, "estimator_safety", report.table(header, results))


if __name__ == "__main__":
    main()
