"""Grids whose runs differ in shape or in code, and what can be done with a result."""

import pickle
import types
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jboost
from jboost import losses, sets
from jboost._kernels import cores
from jboost.simulate import _pieces
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same, compilations
from tests.drivers.test_environments import Tank

BOOSTER, BASELINE = drivers.booster(), drivers.RunningMean()
STREAM = drivers.regression()


@pytest.fixture(scope="module")
def sweep():
    with compilations() as compiled:
        result = jboost.simulate(
            {"booster": BOOSTER, "$mean$": BASELINE},
            STREAM,
            settings={"num_learners": [4, 2], "gamma": [0.5, 1.0]},
            comparators={"zero": 0.0},
            num_points=5,
            keep_states=True,
        )
    assert compiled.count("jit(advance_piece)") == 3  # one for each N, and one for the baseline
    return result


def test_a_swept_n_and_a_baseline_equal_separate_calls(sweep):
    assert list(sweep.axes) == ["seed", "algorithm", "num_learners", "gamma", "stream"]
    for count, gamma in np.ndindex(2, 2):
        labels = {"num_learners": 4 - 2 * count, "gamma": 0.5 + 0.5 * gamma}
        for name, algorithm in ("booster", BOOSTER.replace(**labels)), ("$mean$", BASELINE):
            state, trace = jboost.run(algorithm, drivers.start(algorithm), *STREAM)
            run = labels | {"algorithm": name, "seed": 0, "stream": 0}
            assert_close(sweep.trace.actions.select(run).values, trace.actions)
            assert_close(sweep.state(run), state)
            regret = trace.losses.sum() - np.sum(STREAM[1] ** 2)
            assert_close(sweep.regret().select(run, round=ROWS).values, regret, 1e-4)


class Constant(NamedTuple):
    """An algorithm that is no `Struct`."""

    value: float

    def init(self, key, context):
        return ()

    def predict(self, state, context):
        return self.value

    def update(self, state, context, target):
        return state, types.SimpleNamespace(action=self.value, loss=abs(self.value - target))


def test_the_algorithm_may_be_a_setting_and_any_pytree():
    settings = {"algorithm": [Constant(0.0), BASELINE], "value": {"low": 0.0, "high": 9.0}}
    result = jboost.simulate(BASELINE, STREAM, settings=settings)
    assert_close(float(result.mean_loss.select(algorithm=0, value="high")), 9 - STREAM[1].mean())
    with pytest.raises(ValueError, match="Constant has no field 'valeu'"):
        jboost.simulate([Constant(0.0), BASELINE], STREAM, settings={"valeu": [1.0]})


def test_a_booster_that_sees_every_cost_runs_beside_a_bandit():
    informed = jboost.OnlineBooster(sets.Simplex(3), losses.Linear(), drivers.Descent(), 2)
    contexts, costs = drivers.arm_costs()
    result = jboost.simulate([informed, drivers.Softmax()], (contexts, costs), comparators=2)
    assert_close((result.trace.actions.values * costs).sum(axis=-1), result.trace.losses.values)
    assert_close(result.comparator_loss.select(round=ROWS).values, costs[:, 2].sum())


def test_an_interrupt_keeps_the_shapes_that_finished(monkeypatch):
    play = _pieces.play

    def interrupted(schedule, *others):
        if isinstance(schedule.job.cases[0].algorithm, Constant):
            raise KeyboardInterrupt
        return play(schedule, *others)

    monkeypatch.setattr(_pieces, "play", interrupted)
    monkeypatch.setattr(cores, "count", lambda: 1)
    with pytest.raises(jboost.SimulationInterrupted) as caught:
        jboost.simulate([BASELINE, Constant(0.0)], STREAM)
    assert np.isnan(caught.value.simulation.mean_loss.values.ravel()).tolist() == [False, True]


@pytest.fixture(scope="module")
def closed_loop():
    options = {"seeds": 2, "settings": {"prior": [1.0, 2.0]}, "keep_states": True, "num_points": 2}
    return jboost.simulate(BASELINE, {"tank": Tank(0.3, 0.1)}, num_rounds=6, **options)


@pytest.mark.parametrize("name", ["sweep", "closed_loop"])
def test_a_result_is_saved_and_loaded(name, request, tmp_path):
    result = request.getfixturevalue(name)
    jboost.save(tmp_path / "result", result)
    loaded = jboost.load(tmp_path / "result")
    assert loaded.to_xarray().identical(result.to_xarray())
    last = {axis: labels[-1] for axis, labels in result.axes.items()}
    first = {axis: labels[0] for axis, labels in result.axes.items()}
    assert_same(
        (loaded.state(first), loaded.state(last)), (result.state(first), result.state(last))
    )


def test_frames_and_xarrays_hold_each_value_under_its_labels(closed_loop):
    run = {"seed": 1, "prior": 2.0, "stream": "tank"}
    row = closed_loop.to_frame().set_index(list(run)).loc[tuple(run.values())]
    assert row["mean_loss"] == float(closed_loop.mean_loss.select(run))
    assert row["mean_flows_1"] == closed_loop.mean_reports["flows"].select(run).values[1]

    curve = closed_loop.cumulative_loss.to_frame("loss").query("seed == 1 and prior == 2")
    assert curve["round"].tolist() == [3, 6]
    assert_same(curve["loss"].to_numpy(), closed_loop.cumulative_loss.select(run).values)

    data = closed_loop.to_xarray().sel(run)
    assert float(data.losses.sum("row")) == pytest.approx(float(data.cumulative_loss.sel(round=6)))
    assert_same(data.flows.values, closed_loop.reports["flows"].select(run).values)


def test_labels_are_drawn_as_text(sweep):
    from matplotlib.figure import Figure

    legend = sweep.plot_regret(ax=Figure().subplots()).get_legend()
    assert legend.get_texts()[-1].get_text() == "$mean$, 2, 1"
    assert not any(text.get_parse_math() for text in legend.get_texts())


def watch(algorithm, state, context, target):
    errors = (algorithm.stages(state, context).actions - target) ** 2
    return {"errors": errors, "row": (context, target)}


def test_records_are_those_of_run_and_are_thinned_with_the_losses(tmp_path):
    options = {"record": watch, "num_points": 5, "settings": {"num_learners": [4, 2]}}
    full = jboost.simulate(BOOSTER, STREAM, **options)
    thin = jboost.simulate(BOOSTER, STREAM, keep_trace=False, **options)
    run = {"seed": 0, "num_learners": 4, "stream": 0}
    expected = jboost.run(BOOSTER, drivers.start(BOOSTER), *STREAM, record=watch)[1].records

    def one(tree):
        return jax.tree.map(lambda leaf: leaf.select(run).values, tree)

    ends = thin.cumulative_loss.axes["round"]
    assert len(full.trace) == 3
    assert_close(one(full.trace.records), expected)
    assert_same(thin.records["errors"].axes["round"], ends)
    assert_close(one(thin.records), jax.tree.map(lambda leaf: leaf[ends - 1], expected))
    assert_close(one(thin.mean_records), jax.tree.map(lambda leaf: leaf.mean(axis=0), expected))
    assert_close(one(thin.cumulative_records)["errors"][:, -1], one(thin.cumulative_loss))
    shorter = thin.mean_records["errors"].select(run, num_learners=2).values
    assert np.isnan(shorter).tolist() == [False, False, True, True]

    jboost.save(tmp_path / "result", full)
    loaded = jboost.load(tmp_path / "result")
    assert_same(one(loaded.trace.records), one(full.records))
    assert loaded.to_xarray().identical(full.to_xarray())
    assert loaded.to_frame()["mean_errors_3"][0] == one(full.mean_records)["errors"][3]


def test_a_record_keeps_the_rows_that_an_environment_gave():
    result = jboost.simulate(
        BASELINE, Tank(0.3, 0.1), num_rounds=ROWS, batch_size=4, record=lambda *given: given[2:]
    )
    contexts, targets = (leaf.values[0, 0] for leaf in result.records)
    assert_close(contexts[1:, 0], result.reports["level"].values[0, 0, :-1])
    _, trace = jboost.run(BASELINE, drivers.start(BASELINE), contexts, targets, batch_size=4)
    assert_close(trace.losses, result.trace.losses.values[0, 0])


def test_a_result_holds_its_settings_and_versions(sweep, tmp_path):
    jboost.save(tmp_path / "result", sweep)
    loaded = jboost.load(tmp_path / "result")
    booster = loaded.settings["algorithms"]["booster"]
    assert booster["learner"] == {"class": "Descent", "step": 0.05}
    assert booster["gamma"] == "swept" and list(loaded.settings["swept"]["gamma"]) == [0.5, 1.0]
    assert (loaded.versions["jboost"], loaded.versions["jax"]) == (
        jboost.__version__,
        jax.__version__,
    )


def test_results_that_were_made_apart_merge_into_the_whole(sweep):
    def part(algorithms, counts, **changes):
        options = {"comparators": {"zero": 0.0}, "num_points": 5, "keep_states": True}
        options |= {"streams": STREAM, "settings": {"num_learners": counts, "gamma": [0.5, 1.0]}}
        return pickle.loads(pickle.dumps(jboost.simulate(algorithms, **options | changes)))

    first, second = (part({"booster": BOOSTER}, [count]) for count in (4, 2))
    whole = jboost.Simulation.merge(first, second, first)
    expected = sweep.regret(hull=True).select(algorithm=["booster"])
    assert_same(whole.regret(hull=True).values, expected.values)
    run = {"algorithm": "booster", "num_learners": 2, "gamma": 1.0}
    assert_same(whole.state(run), sweep.state(run))
    assert_same(whole.merge(sweep).trace.actions.values, sweep.trace.actions.values)

    holed = first.merge(part({"booster": BOOSTER}, [2], seeds=[5]))
    assert holed.finished.values[:, 0, :, 0, 0].tolist() == [[True, False], [False, True]]
    with pytest.raises(ValueError, match=r"booster\.learner\.step was 0\.05 and is 0\.1"):
        first.merge(part({"booster": BOOSTER.replace(learner=drivers.Descent(0.1))}, [4]))
    with pytest.raises(ValueError, match=r"streams\.0 was arrays"):
        first.merge(part({"booster": BOOSTER}, [4], streams=drivers.regression(1)))
