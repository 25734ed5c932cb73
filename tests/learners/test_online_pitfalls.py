"""What users bring, for every built-in learner."""

import chex
import jax
import numpy as np
import pytest

from jboost import sets
from tests.drivers.cases import assert_same, compilations
from tests.learners.every_learner import (
    NAMES,
    ROWS,
    booster,
    clean_run,
    late_error,
    play,
    start,
    stream,
)

every_learner = pytest.mark.parametrize("name", NAMES)
# How `Hedge` reads a context is up to its hypotheses.
every_reader = pytest.mark.parametrize("name", [name for name in NAMES if name != "Hedge"])


def assert_as_accurate(name, contexts, targets, slack=0.04):
    actions = play(booster(name), contexts, targets)[1]
    assert np.all(np.abs(actions) <= 1)
    assert late_error(actions, targets) < clean_run(name)[2] + slack


@every_learner
def test_it_learns_and_stays_in_the_set(name):
    _, actions, error = clean_run(name)
    assert np.all(np.abs(actions) <= 1)
    assert error < (0.5 if name == "RandomTrees" else 0.3)  # few random splits fall near 0


@every_learner
def test_no_action_depends_on_its_own_target_or_a_later_row(name):
    (contexts, targets), (other_contexts, other_targets) = stream(), stream(1)
    for row in (0, 5, 700):
        actions = play(
            booster(name),
            np.concatenate([contexts[: row + 1], other_contexts[row + 1 :]]),
            np.concatenate([targets[:row], other_targets[row:]]),
        )[1]
        assert_same(actions[: row + 1], clean_run(name)[1][: row + 1])
        assert np.any(actions[row + 1 :] != clean_run(name)[1][row + 1 :])


@every_learner
def test_shifting_the_set_and_the_targets_shifts_the_actions(name):
    contexts, targets = stream()
    actions = play(booster(name, sets.Box(2.0, 4.0)), contexts, targets + 3)[1] - 3
    rows = 8 if name == "AdaptiveTrees" else ROWS  # later, rounding can tip a choice of split
    np.testing.assert_allclose(actions[:rows], clean_run(name)[1][:rows], atol=1e-3)
    assert late_error(actions, targets) == pytest.approx(clean_run(name)[2], abs=0.02)


@every_learner
def test_missing_values_and_an_empty_column(name):
    contexts, targets = stream()
    contexts[:, 3] = np.nan
    early = contexts[: ROWS // 2]
    early[np.random.default_rng(0).random(early.shape) < 0.1] = np.nan
    contexts[0] = np.nan
    assert_as_accurate(name, contexts, targets, slack=0.06)


@every_learner
@pytest.mark.parametrize("value", [np.inf, -np.inf, 2e19, -3e38, 1e-30])
def test_one_wild_cell_does_no_lasting_harm(name, value):
    for row in (0, 1, 2, 300):
        contexts, targets = stream()
        contexts[row, 0] = value
        assert_as_accurate(name, contexts, targets)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "Hedge"])  # it has no residual
def test_one_wild_target_does_no_lasting_harm(name):
    contexts, targets = stream()
    for row in (0, 1, 300):
        actions = play(booster(name), contexts, np.where(np.arange(ROWS) == row, 1e7, targets))[1]
        assert late_error(actions, targets) < clean_run(name)[2] + 0.04


def test_a_huge_first_weight_counts_as_little_as_a_later_one():
    contexts, targets = stream()
    first, second = (
        late_error(play(booster("Ridge"), contexts, targets, weights=weights)[1], targets)
        for weights in 1 + 1e9 * np.eye(2, ROWS)
    )
    assert first < second + 0.1


@every_learner
def test_a_burst_of_wild_cells_does_no_lasting_harm(name):
    contexts, targets = stream()
    contexts[200:204, 0] = 2e19
    contexts[5:500:50, 1] = -9999
    assert_as_accurate(name, contexts, targets)


@every_reader
@pytest.mark.parametrize("before", [0.0, np.nan])
def test_a_column_that_starts_late_is_used(name, before):
    contexts, targets = stream()
    contexts[:200, 0] = before
    contexts[100, 0] = 1e-30
    assert late_error(play(booster(name), contexts, targets)[1], targets) < 0.4  # 0.8 without it


@every_reader
def test_a_timestamp_beside_a_flag(name):
    contexts, _ = stream()
    contexts[:, 0], contexts[:, 1] = 1.7e9 + 60 * np.arange(ROWS), contexts[:, 1] > 0
    targets = 0.5 * contexts[:, 1] + np.linspace(-0.9, 0.3, ROWS)
    assert late_error(play(booster(name), contexts, targets)[1], targets) < 0.25


@every_learner
@pytest.mark.parametrize("value", [0, 7, True])
def test_constant_contexts_give_the_best_constant(name, value):
    targets = 0.4 + 0.5 * stream()[1]
    actions = play(booster(name), np.full((ROWS, 4), value), targets)[1]
    assert actions[-500:].mean() == pytest.approx(targets.mean(), abs=0.08)
    assert actions[-500:].std() < 0.2


@every_learner
@pytest.mark.parametrize("kind", [bool, np.int8])
def test_boolean_and_integer_columns(name, kind):
    contexts, targets = stream()
    assert_as_accurate(name, (contexts > 0).astype(kind), targets)


@every_learner
@pytest.mark.parametrize("scale", [1e6, 1e-6])
def test_the_scale_of_features_targets_and_weights_does_not_matter(name, scale):
    contexts, targets = stream()
    for actions in (
        play(booster(name), scale * contexts, targets)[1],
        play(booster(name, sets.Box(-scale, scale)), contexts, scale * targets)[1] / scale,
        play(booster(name), contexts, targets, weights=np.full(ROWS, scale))[1],
    ):
        assert late_error(actions, targets) == pytest.approx(clean_run(name)[2], abs=0.02)


@every_learner
def test_weight_zero_changes_nothing_and_weight_one_is_unweighted(name):
    contexts, targets = stream(1)
    for state in (start(booster(name)), clean_run(name)[0]):
        assert_same(play(booster(name), contexts, targets, state, np.zeros(ROWS))[0], state)
    assert_same(play(booster(name), *stream(), weights=np.ones(ROWS))[0], clean_run(name)[0])


@every_learner
def test_heavier_rows_count_for_more(name):
    targets = np.resize([0.5, -0.5], ROWS)
    weights = np.resize([3.0, 1.0], ROWS)
    actions = play(booster(name), np.zeros((ROWS, 4)), targets, weights=weights)[1]
    assert actions[-500:].mean() == pytest.approx(0.25, abs=0.08)


@every_learner
def test_one_row_works_and_the_state_never_grows(name):
    contexts, targets = stream()
    state, actions = play(booster(name), contexts[:1], targets[:1])
    assert_same(actions, clean_run(name)[1][:1])
    states = start(booster(name)), state, clean_run(name)[0]
    types = [[jax.typeof(leaf) for leaf in jax.tree.leaves(state)] for state in states]
    assert types[0] == types[1] == types[2]


@every_learner
@pytest.mark.parametrize("count", [2**24, 2**31, 2**32])
def test_learning_goes_on_when_the_counters_are_huge(name, count):
    contexts, targets = stream()
    earlier = play(booster(name), contexts[:40], targets[:40])[0]
    later = play(booster(name), contexts[:47], targets[:47])[0]

    def aged(before, after, last):
        is_counter = np.all(np.asarray(after, float) == np.asarray(before, float) + 7)
        if not (is_counter and np.all(np.isfinite(last) & (last >= ROWS - 2))):  # capped, or wraps
            return last
        limit = np.iinfo(last.dtype).max if last.dtype.kind in "iu" else np.inf
        return np.full(last.shape, min(count, limit) - 5, last.dtype)

    state = jax.tree.map(aged, earlier, later, clean_run(name)[0])
    errors = []
    for _ in range(4):
        state, actions = play(booster(name), contexts, -targets, state)
        errors.append(late_error(actions, -targets))
    assert errors[-1] < 0.7 * late_error(clean_run(name)[1], -targets)


@every_learner
def test_equal_settings_and_a_sweep_of_gamma_compile_once(name, monkeypatch):
    contexts, targets = stream()
    clean_run(name)
    kind = type(booster(name).learner)
    for method in "init_stack", "update_stack":
        monkeypatch.setattr(kind, method, chex.assert_max_traces(getattr(kind, method), n=0))
    with compilations() as compiled:
        for gamma in np.linspace(0.05, 1, 5):
            play(booster(name, gamma=gamma), contexts[:3], targets[:3])
    assert not compiled
