"""Grids on disk: resuming after any interruption, growing, and refusing another grid."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses
from jboost._kernels import cores
from jboost.simulate import _folder, _tally
from tests.drivers import cases as drivers
from tests.drivers.cases import assert_close, assert_same, compilations
from tests.drivers.test_driver_faults import Jitter
from tests.drivers.test_environments import Tank

BOOSTER, LONG = drivers.booster(), 5000  # three stretches


def drifting(key, t):
    context = jax.random.uniform(key, (2,))
    return context, context[0] * jnp.sin(t / 1000)


def slope(context):
    return context[0]


def watch(algorithm, state, context, target):
    return {"target": target}


def simulate(folder, algorithm=BOOSTER, streams=drifting, **changes):
    options = {"seeds": 2, "settings": {"gamma": [0.5]}, "num_rounds": LONG, "num_points": 7}
    options |= {"comparators": {"slope": slope}, "record": watch, "keep_states": True}
    return jboost.simulate(algorithm, streams, folder=folder, **options | changes)


def arrays(result):
    fields = result.cumulative_loss, result.comparator_loss, result.trace, result.states
    fields += result.cumulative_records, result.records, result.reports
    values = [leaf.values for leaf in jax.tree.leaves(fields)]
    return [x if isinstance(x, np.ndarray) else jax.random.key_data(x) for x in values]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def played(monkeypatch):
    """How many rows each stretch played in all its runs. Every chunk is saved."""
    add, counts = _tally.Tally.add, []

    def count(tally, runs, stretch, found):
        counts.append(len(runs) * int(stretch.count))
        add(tally, runs, stretch, found)

    monkeypatch.setattr(_tally.Tally, "add", count)
    monkeypatch.setattr(_folder, "_wait", lambda *seconds: 0)
    monkeypatch.setattr(cores, "count", lambda: 1)
    return counts


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"seeds": 8, "keep_trace": False},  # one piece, under `vmap`
        {"algorithm": Jitter(), "streams": Tank(0.3, 0.1), "delay": 3, "batch_size": 2}
        | {"seeds": 1, "settings": {}, "comparators": None, "num_rounds": 2 * LONG},
    ],
)
def test_from_the_folder_as_it_was_after_any_write_the_result_is_the_same(
    options, played, tmp_path, monkeypatch
):
    expected, total = arrays(simulate(None, **options)), sum(played)
    write, copies = _folder.write_tree, []

    def write_and_copy(path, tree):
        write(path, tree)
        copies.append(shutil.copytree(tmp_path / "runs", tmp_path / f"copy {len(copies)}"))

    with monkeypatch.context() as patch:
        patch.setattr(_folder, "write_tree", write_and_copy)
        assert_same(arrays(simulate(tmp_path / "runs", **options)), expected)
    work = []
    for folder in *copies, tmp_path / "runs":
        played.clear()
        assert_same(arrays(simulate(folder, **options)), expected)
        work.append(sum(played))
        assert not list((folder / "under-way").iterdir())
    assert work == sorted(work, reverse=True) and (work[0], work[-1]) == (total, 0)
    assert len(set(work)) == 1 + 3 * len(list(folder.glob("piece-*")))  # a chunk at a time


def test_more_seeds_and_settings_play_only_the_new_runs(played, tmp_path):
    first = simulate(tmp_path)
    more = {"seeds": [2, 1, 0], "settings": {"gamma": [1.0, 0.5], "learner.step": [0.05]}}
    played.clear()
    grown = simulate(tmp_path, **more)
    assert sum(played) == 4 * LONG
    old = grown.trace.losses.select({"learner.step": 0.05}, seed=[0, 1], gamma=[0.5])
    assert_same(old.values, first.trace.losses.values)
    assert_close(arrays(grown), arrays(simulate(None, **more)))
    played.clear()
    with compilations() as compiled:
        assert_same(arrays(simulate(tmp_path)), arrays(first))
    assert not played and not compiled


def renamed(key, t):
    return drifting(key, t)


def late_change(key, t):
    context, target = drifting(key, t)
    return context, target + (t > 4000)


def test_any_other_call_is_refused_by_name_and_changes_nothing(played, tmp_path, monkeypatch):
    simulate(tmp_path)
    before = contents(tmp_path)

    class Descent(drivers.Descent):
        def update(self, state, context, gradient, decision_set):
            return 0.99 * super().update(state, context, gradient, decision_set)

    for change, difference in [
        ({"num_rounds": 99}, "num_rounds was 5000 and is 99"),
        ({"delay": 1}, "delay was 0 and is 1"),
        ({"algorithm": BOOSTER.replace(learner=drivers.Descent(0.1))}, "learner.step was 0.05 and"),
        ({"algorithm": BOOSTER.replace(loss=losses.Linear())}, "loss was Squared and is Linear"),
        ({"algorithm": BOOSTER.replace(learner=Descent())}, "code.OnlineBooster"),
        ({"streams": late_change}, "streams.0 was function"),
        ({"streams": [drifting, drifting]}, "streams.1 was absent"),
        ({"comparators": {"slope": lambda context: context[1]}}, "comparators.slope was"),
        ({"record": lambda *given: {"target": 2 * given[3]}}, "code.record"),
    ]:
        with pytest.raises(ValueError, match=f"holds another grid: .*{difference}"):
            simulate(tmp_path, **change)
    played.clear()
    simulate(tmp_path, BOOSTER.replace(gamma=0.9), renamed)  # neither changes what is computed
    assert not played and contents(tmp_path) == before


def test_changed_arrays_are_refused_and_a_call_that_failed_leaves_no_claim(tmp_path):
    contexts, targets = drivers.regression()
    options = {"algorithm": drivers.RunningMean(), "folder": tmp_path}
    with pytest.raises(ValueError, match="target must be finite"):
        jboost.simulate(streams=(contexts, targets * np.nan), **options)
    jboost.simulate(streams=(contexts, targets), **options)
    with pytest.raises(ValueError, match=r"streams\.0 was arrays"):
        jboost.simulate(streams=(contexts, targets + np.eye(len(targets))[20]), **options)
    with pytest.raises(TypeError, match="only outside jit"):
        jax.jit(lambda: jboost.simulate(streams=(contexts, targets), **options))()


def test_a_damaged_piece_is_played_again(played, tmp_path):
    expected, piece = arrays(simulate(tmp_path)), next(tmp_path.glob("piece-*"))
    piece.write_bytes(piece.read_bytes()[:-9])
    with pytest.warns(RuntimeWarning, match="truncated"):
        simulate(tmp_path, seeds=[2, 3])
    played.clear()
    with pytest.warns(RuntimeWarning, match="truncated.*played again"):
        assert_same([array[:2] for array in arrays(simulate(tmp_path, seeds=4))], expected)
    assert sum(played) == 2 * LONG


CHILD = """
import sys, jax
jax.config.update("jax_enable_x64", sys.argv[2] == "True")
from tests.drivers import test_folders
test_folders._folder._wait = lambda *seconds: 0
test_folders.simulate(sys.argv[1], seeds=3, num_rounds=100_000)
"""


@pytest.mark.slow
def test_a_process_that_is_killed_again_and_again_ends_with_the_same_result(tmp_path):
    command = [sys.executable, "-c", CHILD, tmp_path, str(jax.enable_x64.value)]
    for sign in "under-way/*/rows-*-10240.jboost", "piece-*":
        with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as child:
            while child.poll() is None and not list(tmp_path.glob(sign)):
                time.sleep(0.002)
            child.kill()
        assert child.returncode < 0 and len(list(tmp_path.glob("piece-*"))) < 3
    options = {"seeds": 3, "num_rounds": 100_000}
    assert_same(arrays(simulate(tmp_path, **options)), arrays(simulate(None, **options)))
    assert len(list(tmp_path.glob("call-*"))) == 1
