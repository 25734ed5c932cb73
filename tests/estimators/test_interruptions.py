"""Wherever an exception or a signal handler breaks in, each row is learnt once or not at all."""

import _signal
import copy
import itertools
import subprocess
import sys
import threading

import numpy as np
import pytest

from jboost import CandidateBandit, learners, river
from jboost._estimators.online import lane
from jboost.river._tickets import Tickets
from jboost.sklearn import OnlineClassifier
from tests.estimators.streams import NUM_LEARNERS, WIDTH, regression, snapshot

X, Y = regression(3000)
DICTS = [dict(enumerate(row)) for row in X.tolist()]
SETTLED = 150  # rows, after which a River estimator takes the lane


class Regressor:
    targets = Y.clip(-1, 2).tolist()

    def __init__(self, kind=river.OnlineRegressor):
        self.model = kind(num_learners=NUM_LEARNERS, max_features=WIDTH)

    def play(self, row):
        self.model.learn_one(DICTS[row], self.targets[row])
        return self.model.predict_one(DICTS[row + 1])

    def count(self):
        return self.model._slots_.rows + len(self.model._unseen_)


class Classifier(Regressor):
    targets = (Y > 1).tolist()

    def __init__(self):
        super().__init__(river.OnlineClassifier)

    def play(self, row):
        self.model.learn_one(DICTS[row], self.targets[row])
        return self.model.predict_proba_one(DICTS[row + 1])


class Balanced:
    def __init__(self):
        self.model = OnlineClassifier(num_learners=NUM_LEARNERS, class_weight="balanced")

    def play(self, row):
        return self.model.predict_proba_then_learn(X[[row]], Y[[row]] > 1).tolist()

    def count(self):
        return self.model.n_samples_seen_


class Service:
    """A step is a choice or its cost."""

    def __init__(self):
        bandit = CandidateBandit(learner=learners.Ridge(), num_learners=4, baseline=False)
        self.model = river.BanditService(bandit, max_features=WIDTH + 2)

    def play(self, step):
        if not step % 2:
            return self.model.choose(DICTS[step], ["left", "right"])
        (cells,) = self.model._tickets_.open.values()  # an interrupted choice returned no ticket
        return self.model.learn(Tickets(issued=step // 2).issue(cells, 1), 0.5)

    def count(self):
        return 2 * self.model._tickets_.issued - self.model.num_open_tickets


def at_line(number, action, call):
    """Acts as a signal would just before the n-th line of jboost's. Says whether there was one."""
    lines = itertools.count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == number:
            action()
        return trace if frame.f_globals["__name__"].startswith("jboost") else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(before)
    return next(lines) > number


@pytest.mark.parametrize(
    ("kind", "handler"),
    [
        *((kind, "raises") for kind in (Regressor, Classifier, Balanced, Service)),
        (Regressor, "copies"),
        (Regressor, "predicts"),
    ],
)
def test_a_model_is_whole_after_a_handler_at_any_line(kind, handler):
    def handle():
        if handler == "raises":
            raise KeyboardInterrupt
        if handler == "copies":
            copy.copy(rows.model)
        rows.model.predict_one(DICTS[0])

    rows, twin = kind(), kind()
    for row in range(SETTLED):
        rows.play(row)
    for number in itertools.count(0, 5 if kind is Balanced else 1):
        for _ in range(2):  # back into the lane
            rows.play(rows.count())
        if not at_line(number, handle, lambda: rows.play(rows.count())):
            break
    assert number > 50
    for row in range(rows.count()):
        twin.play(row)
    assert rows.play(rows.count()) == twin.play(twin.count())
    assert snapshot(rows.model) == snapshot(twin.model)


@pytest.mark.parametrize("kind", [Regressor, Classifier])
def test_the_lane_changes_no_result(kind, monkeypatch):
    def stream(rows):
        for row in range(900):  # past a renewal, with a constant feature
            x = DICTS[row] | {0: 1.5}
            yield getattr(rows.model, "predict_proba_one", rows.model.predict_one)(x)
            rows.model.learn_one(x, rows.targets[row])

    def play(*arguments):
        played.append(original(*arguments))
        return played[-1]

    quick, slow, played, original = kind(), kind(), [], lane.Lane.play
    monkeypatch.setattr(lane.Lane, "play", play)
    found = list(stream(quick))
    assert sum(prediction is not None for prediction in played) > 700
    monkeypatch.setattr(lane.Lane, "play", lambda *arguments: None)
    assert found == list(stream(slow))
    assert snapshot(quick.model) == snapshot(slow.model)


def test_an_interrupted_fit_leaves_the_old_model():
    model = OnlineClassifier(num_learners=NUM_LEARNERS).fit(X[:9], Y[:9] > 1)
    old, new = snapshot(model), snapshot(copy.copy(model).fit(X[:5], Y[:5] > 0))

    def stop():
        raise KeyboardInterrupt

    for number in itertools.count(0, 37):
        twin = copy.copy(model)
        if not at_line(number, stop, lambda twin=twin: twin.fit(X[:5], Y[:5] > 0)):
            break
        assert snapshot(twin) in (old, new)
    assert number > 100


@pytest.mark.parametrize("kind", [Regressor, Balanced, Service])
def test_no_signal_handler_is_touched(kind, monkeypatch):
    touched, rows = [], kind()
    monkeypatch.setattr(_signal, "signal", lambda *arguments: touched.append(arguments))
    for row in range(4):
        rows.play(row)
    assert rows.count() == 4 and not touched


def test_a_worker_ends_with_the_thread_that_it_serves():
    def learn():
        Regressor().play(0)
        workers.extend(thread for thread in threading.enumerate() if thread not in before)

    workers, before = [], threading.enumerate()
    caller = threading.Thread(target=learn)
    caller.start()
    caller.join()
    for thread in workers:
        thread.join(30)
    assert "jboost-learn" in [thread.name for thread in workers]
    assert not any(thread.is_alive() for thread in workers)


def test_a_model_learns_where_no_thread_can_be_started(monkeypatch):
    def refuse():
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr("jboost._estimators.jobs._own", threading.local())
    monkeypatch.setattr("jboost._estimators.jobs._Worker", refuse)
    rows = Regressor()
    assert np.isfinite(rows.play(0)) and rows.count() == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_child_that_is_forked_while_jax_starts_runs():
    script = """
import os, time, jboost
from jax._src import xla_bridge
with xla_bridge._backend_lock:  # as another thread would hold it
    if not (child := os.fork()):
        os._exit(0)
for _ in range(300):
    if os.waitpid(child, os.WNOHANG)[0]:
        raise SystemExit(0)
    time.sleep(0.1)
os.kill(child, 9)
raise SystemExit(1)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
