"""`estimate_edge` on learners whose edge is known."""

import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets

INTERVAL = sets.Box(2.0, 4.0)
CONTEXTS = np.random.default_rng(0).normal(size=(6000, 3))
GRADIENTS = np.sign(CONTEXTS[:, 1]) + np.random.default_rng(1).normal(size=6000)


def signs(context):
    return 3 + jnp.concatenate([jnp.sign(context), -jnp.sign(context)])


def estimate(gamma=0.5, targets=GRADIENTS, hypotheses=signs, **options):
    learner = learners.Weakened(learners.Hedge(signs), gamma)
    return jboost.estimate_edge(learner, INTERVAL, CONTEXTS, targets, hypotheses, **options)


@pytest.mark.parametrize("gamma", [0.1, 0.5, 0.9])
def test_it_recovers_a_known_edge(gamma):
    edge = estimate(gamma)
    assert 0 < edge.standard_error < 0.02
    assert edge.gamma == pytest.approx(gamma, abs=3 * edge.standard_error)


def test_the_losses_are_scaled_to_be_unit():
    edge = estimate(targets=1e6 * GRADIENTS)
    assert edge == pytest.approx(estimate(), rel=1e-3)
    assert edge.best_gain == pytest.approx(1 / (2 * np.abs(GRADIENTS).max()), rel=0.05)


def test_a_loss_is_linearised_at_the_centre():
    edge = estimate(targets=3 - GRADIENTS, loss=losses.Squared())
    assert edge == pytest.approx(estimate(), rel=1e-3)


def test_the_class_of_all_functions_is_harder():
    ratio = estimate(hypotheses=None).gamma / estimate().gamma
    assert ratio == pytest.approx(1 / np.abs(GRADIENTS).mean(), abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": 0 * GRADIENTS}, "no hypothesis beats"),
        ({"targets": np.where(np.arange(6000) == 7, np.nan, GRADIENTS)}, "target must.*row 7"),
        ({"targets": GRADIENTS[:-1]}, "lengths differ"),
        ({"warm_up": 1.0}, "warm_up must"),
        ({"warm_up": 0.9999}, "at least 2 rows"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(**options)
