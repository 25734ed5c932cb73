"""What `LeastSquares` and `SoftTrees` do beyond what every learner must."""

import jax
import numpy as np
import pytest

from jboost import learners
from tests.learners import every_learner
from tests.learners.every_learner import ROWS, WIDTH, late_error, play

LEAST_SQUARES, SOFT_TREES = map(every_learner.booster, ("LeastSquares", "SoftTrees"))


def correlated(seed=0):
    rng = np.random.default_rng(seed)
    causes, rotation = (
        rng.normal(size=(ROWS, WIDTH)),
        np.linalg.qr(rng.normal(size=(WIDTH,) * 2))[0],
    )
    contexts = 50 + causes * np.geomspace(1, 0.02, WIDTH) @ rotation
    return contexts, 0.1 * causes.sum(axis=1) + 0.01 * rng.normal(size=ROWS)


def test_least_squares_matches_an_exact_fit_of_the_past_rows():
    contexts, targets = correlated()
    rows = np.column_stack([contexts, np.ones(ROWS)])
    exact = [rows[t] @ np.linalg.lstsq(rows[:t], targets[:t])[0] for t in range(50, 300)]
    ours = play(LEAST_SQUARES, contexts, targets)[1][50:300]
    assert np.mean((ours - targets[50:300]) ** 2) < 1.05 * np.mean((exact - targets[50:300]) ** 2)


def test_forgetting_follows_a_change():
    contexts, targets = correlated()
    targets[ROWS // 2 :] *= -1
    forgetful = LEAST_SQUARES.replace(learner=learners.LeastSquares(forgetting=0.97))
    assert late_error(play(forgetful, contexts, targets)[1], targets) < 0.01
    assert late_error(play(LEAST_SQUARES, contexts, targets)[1], targets) > 0.2


def test_least_squares_copes_with_a_repeated_column_and_one_that_moves_for_good():
    contexts, _ = every_learner.stream()
    targets = contexts[:, :2] @ [0.3, 0.2]
    contexts[:, 2] = contexts[:, 0]
    contexts[100:, 1] += 1e4
    unpenalised = LEAST_SQUARES.replace(learner=learners.LeastSquares(penalty=0.0))
    assert late_error(play(unpenalised, contexts, targets)[1], targets) < 0.01


def test_soft_trees_learn_a_product_and_moving_the_splits_helps():
    contexts = np.random.default_rng(0).uniform(-1, 1, (ROWS, WIDTH))
    targets = contexts[:, 0] * np.sign(contexts[:, 1] + contexts[:, 2])
    fixed = SOFT_TREES.replace(learner=learners.SoftTrees(split_rate=0.0))
    moving, still = (
        late_error(play(it, contexts, targets)[1], targets) for it in (SOFT_TREES, fixed)
    )
    assert moving < 0.2
    assert moving < 0.8 * still


@pytest.mark.parametrize("booster", [LEAST_SQUARES, SOFT_TREES])
def test_a_mini_batch_round_has_no_loop(booster):
    contexts, targets = correlated()
    state = jax.eval_shape(lambda: every_learner.start(booster))
    program = str(jax.make_jaxpr(booster.update_batch)(state, contexts[:256], targets[:256]))
    assert "scan[" not in program and "while[" not in program


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: learners.LeastSquares(forgetting=0.0), r"forgetting must be in \(0, 1\]"),
        (lambda: learners.LeastSquares(penalty=-1.0), "penalty must be finite and at least 0"),
        (lambda: learners.SoftTrees(depth=11), "depth must be from 1 to 10"),
        (lambda: learners.SoftTrees(replay=-1), "replay must be at least 0"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
