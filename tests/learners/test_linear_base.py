"""The linear model that goes under other learners."""

import jax
import jax.numpy as jnp
import numpy as np

import jboost
from jboost import learners, losses, sets
from tests.learners import every_learner

RNG = np.random.default_rng(0)
ROWS, NEW_ROWS = RNG.normal(size=(2, 300, 3))


@jax.jit
def learnt(outputs):
    def observe(model, row):
        return model.observe(row[0][None], row[1][None], jnp.ones(1)), None

    return jax.lax.scan(observe, learners.LinearModel.empty(3, 2), (ROWS, outputs))[0]


def test_the_evidence_picks_products_for_a_curved_signal_and_a_heavy_penalty_for_noise():
    def curved(rows):
        return rows[:, :2] * rows[:, 1:] + rows[:, :2]

    assert np.mean((learnt(curved(ROWS)).predict(NEW_ROWS) - curved(NEW_ROWS)) ** 2) < 0.2
    on_noise = learnt(RNG.normal(size=(300, 2)))
    assert on_noise.shares[:2].sum() > 0.9
    assert np.mean(on_noise.predict(NEW_ROWS) ** 2) < 0.02


def test_a_base_lets_trees_learn_a_slope_from_few_rows():
    contexts = np.random.default_rng(1).normal(size=(every_learner.ROWS, every_learner.WIDTH))
    targets = contexts.sum(axis=1) / 8
    based, alone = (
        np.mean(
            (every_learner.play(every_learner.booster(name), contexts, targets)[1] - targets)[
                100:300
            ]
            ** 2
        )
        for name in ("LinearBase", "RandomTrees")
    )
    assert based < alone / 5


def test_the_state_is_linear_in_many_features_and_in_a_large_action():
    def numbers(features, size):
        booster = jboost.OnlineBooster(sets.Simplex(size), losses.Linear(), learners.Ridge(), 2)
        state = jax.eval_shape(booster.init, jax.random.key(0), jnp.zeros(features))
        return sum(leaf.size for leaf in jax.tree.leaves(state.gauge))

    assert numbers(2000, 10) - numbers(1000, 10) < 10 * 1000
    assert numbers(1000, 2000) < 2 * numbers(1000, 1000)
