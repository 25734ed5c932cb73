"""`simulate`: each cell is a run, however the grid is cut up; streams; summaries; regret."""

import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, sets
from jboost._core import memory
from jboost._kernels import cores, native
from jboost.simulate import _pieces, _schedule
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same, compilations
from tests.drivers.test_environments import Tank

BOOSTER = drivers.booster()
STREAMS = {"first": drivers.regression(0), "second": drivers.regression(1)}
SETTINGS = {"learner.step": [0.01, 0.05, 0.1], "decision_set.upper": [1.0, 3.0]}


def slope(context):
    return context[0]


def simulate_grid(**changes):
    options = {"seeds": [3, 7, 9], "settings": SETTINGS, "num_points": 5, "keep_states": True}
    options |= {"comparators": {"zero": 0.0, "slope": slope}, "streams": STREAMS}
    return jboost.simulate(BOOSTER, **options | changes)


def results(simulation):
    parts = simulation.cumulative_loss, simulation.comparator_loss, simulation.num_skipped
    return jax.tree.map(np.asarray, (parts, simulation.trace, simulation.states))


@pytest.fixture(scope="module")
def grid():
    return simulate_grid()


def test_every_cell_is_the_run_that_its_labels_name(grid):
    assert list(grid.axes) == ["seed", "learner.step", "decision_set.upper", "stream"]
    assert grid.trace.actions.shape == (3, 3, 2, 2, ROWS)
    assert grid.cumulative_loss.axes["round"].tolist() == [10, 20, 30, 40, ROWS]
    for index in np.ndindex(grid.mean_loss.shape):
        labels = {name: row[i] for (name, row), i in zip(grid.axes.items(), index, strict=True)}
        seed, step, upper, stream = labels.values()
        booster = BOOSTER.replace(
            learner=drivers.Descent(float(step)), decision_set=sets.Box(-2.0, upper)
        )
        state, trace = jboost.run(booster, drivers.start(booster, int(seed)), *STREAMS[stream])
        trace = jax.device_get(trace)
        assert_close(grid.trace.actions.select(labels).values, trace.actions)
        assert_close(grid.mean_loss.select(labels).values, trace.losses.mean())
        assert_close(grid.cumulative_loss.values[index], trace.losses.cumsum()[[9, 19, 29, 39, -1]])
        assert_close(grid.state(labels), state)


def test_new_values_of_the_settings_and_another_length_compile_nothing(grid):
    settings = {"learner.step": np.geomspace(0.02, 0.2, 3), "decision_set.upper": (1.5, 2.5)}
    longer = {name: drivers.regression(seed, 5000) for seed, name in enumerate(STREAMS)}
    with compilations() as compiled:
        other = simulate_grid(settings=settings, seeds=3, streams=longer)
    assert not compiled
    totals = other.trace.losses.values.cumsum(axis=-1, dtype=float)[..., 999::1000]
    assert_close(other.cumulative_loss.values, totals)


def test_a_grid_too_large_for_memory_runs_in_pieces_and_keeps_them_if_interrupted(
    grid, monkeypatch
):
    play, pieces = _pieces.play, []

    def count(schedule, place, *others):
        pieces.append(place)
        if len(pieces) >= stop_at:
            raise KeyboardInterrupt
        return play(schedule, place, *others)

    monkeypatch.setattr(_pieces, "play", count)
    stop_at = np.inf
    assert_close(results(simulate_grid(max_bytes=8000)), results(grid))
    assert len(pieces) > 2

    stop_at = len(pieces) + 3
    with pytest.raises(jboost.SimulationInterrupted) as caught:
        simulate_grid(max_bytes=8000)
    partial = caught.value.simulation
    finished = partial.finished.values
    assert 0 < finished.sum() < finished.size
    assert_same(np.isfinite(partial.mean_loss.values), finished)
    assert_close(partial.mean_loss.values[finished], grid.mean_loss.values[finished])
    with pytest.warns(RuntimeWarning, match="the grid is unfinished"):
        partial.regret().mean("seed")
    with pytest.raises(ValueError, match="unfinished, and this run has no state"):
        partial.state(jboost.Labelled(finished, partial.axes).argmin())


@pytest.mark.parametrize("has_callback", [False, True])
def test_runs_share_the_cores_unless_they_call_back_into_python(has_callback, monkeypatch):
    play, meeting, threads = _pieces.play, threading.Barrier(1 if has_callback else 2), set()

    def meet(*arguments):
        threads.add(threading.current_thread())
        meeting.wait(60)
        return play(*arguments)

    def watched(key, t):
        jax.debug.callback(lambda t: seen.append(int(t)), t)
        return noise(key, t)

    monkeypatch.setattr(_pieces, "play", meet)
    monkeypatch.setattr(cores, "count", lambda: 2)
    stream, seen = watched if has_callback else noise, []
    with jax.enable_x64(True):  # which holds for this thread only
        result = jboost.simulate(drivers.RunningMean(), stream, seeds=2, num_rounds=5)
    assert len(threads) == meeting.parties
    assert result.trace.losses.values.dtype == np.float64
    assert seen == has_callback * 2 * [0, 0, 1, 2, 3, 4]  # the first gives `init` its example


class Hoard(drivers.RunningMean):
    """Its state is not tiny. A sort keeps its rounds from being one kernel."""

    is_random: bool = jboost.static(default=True)
    sorts: bool = jboost.static(default=False)

    def init(self, key, context):
        return *super().init(key, context), jax.random.uniform(
            key, (999,)
        ) if self.is_random else jnp.ones(999)

    def update(self, state, context, target):
        sums, info = super().update(state, context, target)
        return (*sums, jnp.sort(state[2]) if self.sorts else state[2] + 1), info


@pytest.mark.parametrize(
    ("algorithm", "block"),
    [(BOOSTER, 8), (Hoard(), 1), (Hoard(sorts=True), 8), (Hoard(is_random=False), 16)],
)
def test_a_cpu_batches_only_the_runs_that_gain_from_it(algorithm, block, monkeypatch):
    def stop(schedule, *others):
        raise KeyboardInterrupt(schedule.tiling.block)

    monkeypatch.setattr(_pieces, "play", stop)
    monkeypatch.setattr(cores, "count", lambda: 2)
    with pytest.raises(KeyboardInterrupt) as caught:
        jboost.simulate(algorithm, STREAMS["first"], seeds=16)
    assert caught.value.args == ((block if block > 1 or native.is_enabled() else 8, 1, 1),)


@pytest.mark.slow
def test_trees_are_renewed_in_the_same_rounds_as_in_run():
    booster = drivers.booster(jboost.learners.AdaptiveTrees(depth=3, window=16), num_learners=32)
    stream = drivers.regression(rows=300)
    result = jboost.simulate(booster, stream, seeds=2)
    _, trace = jboost.run(booster, drivers.start(booster, 1), *stream)
    assert_close(result.trace.actions.values[1, 0], trace.actions, 1e-3)


def test_the_bar_moves_within_a_run_and_changes_no_result(grid, monkeypatch, capsys):
    from tqdm.auto import tqdm

    update, steps = tqdm.update, []
    monkeypatch.setattr(tqdm, "update", lambda bar, n: (steps.append(n), update(bar, n)))
    shown = simulate_grid(progress=True, devices=jax.devices()[:2])
    assert_close(results(shown), results(grid))
    assert len(steps) == ROWS and max(steps) < 1
    assert "36/36" in capsys.readouterr().err


def test_between_two_stretches_what_all_runs_share_is_kept_once(monkeypatch):
    play, shapes = _pieces.play, []

    def spy(schedule, *others):
        def advance(piece, progress):
            shapes.append([leaf.shape[:2] for leaf in progress.carry.state])
            return schedule.advance(piece, progress)

        return play(schedule._replace(advance=advance), *others)

    monkeypatch.setattr(_pieces, "play", spy)
    monkeypatch.setattr(cores, "count", lambda: 1)
    options = {"seeds": 3, "settings": {"prior": [1.0, 2.0, 3.0]}, "num_rounds": 4}
    jboost.simulate(drivers.RunningMean(), noise, progress=True, **options)
    assert shapes == 4 * [[(3, 1), (3, 1)]]  # the sum and the count ignore the prior


def test_an_accelerator_batches_the_whole_grid_in_loops_of_a_fixed_length(monkeypatch):
    play, schedules = _pieces.play, []
    options = {"seeds": 3, "num_rounds": 300, "keep_states": True, "num_points": 7}
    expected = jboost.simulate(Hoard(), Tank(0.3, 0.1), **options)
    device = types.SimpleNamespace(platform="gpu", memory_stats=dict)
    monkeypatch.setattr(memory, "device_for", lambda inputs=None: device)
    monkeypatch.setattr(_pieces, "play", lambda *given: (schedules.append(given[0]), play(*given)))
    assert_close(results(jboost.simulate(Hoard(), Tank(0.3, 0.1), **options)), results(expected))
    assert [(one.tiling.block, one.job.cell.stops_early) for one in schedules] == [
        ((3, 1, 1), False)
    ]


@pytest.mark.slow
def test_a_grid_is_the_same_under_jit_without_jit_and_under_a_mesh():
    def regret(shift):  # the comparator closes over what is traced
        result = jboost.simulate(
            drivers.Scored(),
            STREAMS,
            seeds=2,
            num_rounds=5,
            comparators=lambda x: shift,
            max_bytes=1e4,
        )
        return result.regret().values

    expected = regret(0.5)
    assert_close(jax.jit(regret)(0.5), expected)
    slope = jax.grad(lambda shift: regret(shift)[0, 0, -1])(0.5)
    assert_close(slope, 2 * np.sum(STREAMS["first"][1][:5] - 0.5))
    for context in jax.disable_jit, lambda: jax.set_mesh(jax.make_mesh((2,), ("mine",))):
        with context():
            assert_close(regret(0.5), expected)


def test_two_devices_give_the_result_of_one(grid):
    with jax.set_mesh(jax.make_mesh((2,), ("mine",), devices=jax.devices()[:2])):
        shared = simulate_grid(devices=jax.devices()[:2])
    assert_close(results(shared), results(grid))


@pytest.mark.parametrize(
    ("shape", "count", "expected"),
    [((8, 3, 1), 4, (4, 1, 1)), ((1, 6, 5), 2, (1, 2, 1)), ((2, 3, 1), 6, (2, 3, 1))],
)
def test_devices_go_to_the_axes_that_need_no_padding(shape, count, expected):
    assert _schedule._share_devices(shape, count) == expected


def test_regret_against_each_kind_of_comparator(grid):
    rivals = {
        "zero": np.array([targets**2 for _, targets in STREAMS.values()]),
        "slope": np.array([(x[:, 0] - targets) ** 2 for x, targets in STREAMS.values()]),
    }
    total = grid.trace.losses.values.sum(axis=-1)
    for name, rival in rivals.items():
        assert_close(grid.regret(name).select(round=ROWS).values, total - rival.sum(axis=1), 1e-4)
        assert_close(grid.regret(rival).values, grid.regret(name).values, 1e-4)
    assert_same(grid.regret().values, np.maximum(grid.regret("zero"), grid.regret("slope")))
    with pytest.raises(ValueError, match="one loss per row"):
        grid.regret(np.zeros(ROWS - 1))


def test_regret_against_another_simulation_and_mini_batches(grid):
    rival = jboost.simulate(BOOSTER, STREAMS, seeds=[3, 7, 9], num_points=5, batch_size=5)
    _, trace = jboost.run(BOOSTER, drivers.start(BOOSTER, 7), *STREAMS["second"], batch_size=5)
    assert_close(rival.trace.losses.select(seed=7, stream="second").values, trace.losses)
    gap = grid.cumulative_loss.values - rival.cumulative_loss.values[:, None, None]
    assert_same(grid.regret(rival).values, gap)
    with pytest.raises(ValueError, match=r"its learner\.step axis differs"):
        rival.regret(grid)
    with pytest.raises(ValueError, match="regret needs a comparator"):
        rival.regret()
    with pytest.raises(ValueError, match="keep_states=True"):
        rival.state(seed=3, stream="first")


def test_the_plot_has_a_line_and_a_band_for_each_setting_and_stream(grid):
    from matplotlib.figure import Figure

    ax = grid.plot_regret("zero", coverage=1.0, ax=Figure().subplots())
    assert len(ax.lines) == len(ax.collections) == 12
    assert ax.lines[1].get_label() == "0.01, 1, second"
    assert ax.get_legend().get_title().get_text() == "learner.step, decision_set.upper, stream"
    regrets = grid.regret("zero").values[:, 0, 0, 1]
    assert_close(ax.lines[1].get_ydata(), regrets.mean(axis=0))
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_close((band.min(), band.max()), (regrets.min(), regrets.max()))


def noise(key, t):
    return jnp.zeros(2), jax.random.uniform(key)


def chaser(key, t, last_action):
    return jnp.zeros(2), last_action + t


def test_functions_get_the_round_a_fresh_key_and_the_last_action():
    linear = BOOSTER.replace(loss=losses.Linear(), decision_set=sets.Box(1.0, 3.0))
    result = jboost.simulate(
        linear, [noise, chaser], seeds=2, settings={"gamma": [0.5, 1.0]}, num_rounds=ROWS
    )
    actions = result.trace.actions.values
    targets = result.trace.losses.values / actions
    drawn, chased = targets[:, :, 0], targets[:, :, 1]
    assert_close(drawn[:, 0], drawn[:, 1])
    assert len(np.unique(drawn[:, 0])) == 2 * ROWS
    assert_close(chased[..., 0], 2.0)
    assert_close(chased[..., 1:], actions[:, :, 1, :-1] + np.arange(1, ROWS))


def steady(key, t):
    return jnp.zeros(2), jnp.where(t == 5, jnp.nan, 0.1)


def test_summaries_of_a_long_stream_are_small_and_exact_and_count_bad_rows():
    fixed = BOOSTER.replace(loss=losses.Linear(), decision_set=sets.Box(1.0, 1.0))
    with pytest.warns(RuntimeWarning, match="skipped, the first in round 5"):
        result = jboost.simulate(
            fixed, steady, num_rounds=200_000, num_points=1, keep_trace=False, max_bytes=20_000
        )
    assert result.trace is None
    assert float(result.num_skipped) == 1
    assert float(result.mean_loss) == pytest.approx(0.1, rel=1e-6)  # a plain sum is off by 2e-3


def test_a_bad_target_in_an_array_is_refused_by_stream_and_row(grid):
    contexts, targets = STREAMS["second"]
    broken = contexts, np.where(np.arange(ROWS) == 31, np.nan, targets)
    with pytest.raises(ValueError, match=r"in stream 'second', target must be finite.*row 31 "):
        simulate_grid(streams=STREAMS | {"second": broken})


def test_a_run_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="keep_trace=False"):
        jboost.simulate(BOOSTER, noise, num_rounds=2 * 10**9, max_bytes=1e9)
    with pytest.raises(MemoryError, match="one run needs"):
        jboost.simulate(BOOSTER, noise, num_rounds=10**6, max_bytes=1e6)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"settings": {"gamma": [0.5, 1.5]}}, ValueError, r"gamma must be in \(0, 1\]"),
        ({"settings": {"decision_set.upper": [-3.0]}}, ValueError, "lower must be at most upper"),
        ({"settings": {"learner.rate": [1.0]}}, ValueError, "no field 'rate'; it has step"),
        ({"settings": {"num_learners": [2, 0]}}, ValueError, "num_learners must be at least 1"),
        ({"settings": {"environment.leak": [0.1]}}, ValueError, "environment has no field 'leak'"),
        ({"delay": -1}, ValueError, "delay must be at least 0"),
        ({"settings": {"gamma": 0.5}}, TypeError, "must be a list of values"),
        ({"settings": {"gamma": []}}, ValueError, "is empty"),
        ({"seeds": 0}, ValueError, "seeds must be at least 1"),
        ({"seeds": [-1]}, ValueError, "each seed must be"),
        ({"streams": noise}, TypeError, "num_rounds is needed"),
        ({"streams": [noise, STREAMS["first"]]}, TypeError, "all arrays or all functions"),
        ({"streams": list(STREAMS["first"])}, TypeError, r"a tuple \(contexts, targets\)"),
        ({"streams": [STREAMS["first"], drivers.regression(rows=9)]}, ValueError, "same shapes"),
        ({"streams": (np.zeros((0, 2)), np.zeros(0))}, ValueError, "has 0 rows"),
        ({"num_rounds": ROWS + 1}, ValueError, f"has {ROWS} rows"),
        ({"streams": noise, "num_rounds": 2**31}, ValueError, "num_rounds must be below"),
        ({"comparators": [0.0, 1.0]}, ValueError, "comparator's action must have shape"),
        ({"record": "stages"}, TypeError, "record must be a function"),
        ({"folder": 3}, TypeError, "folder must be a string or a Path"),
        ({"devices": 2}, TypeError, "devices must be a list"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        jboost.simulate(BOOSTER, **{"streams": STREAMS} | change)
