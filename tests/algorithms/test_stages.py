"""Looking inside a booster: its stages, their gradients and their edges."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, optimizers, sets

KEY, BOX = jax.random.key(0), sets.Box(-1.0, 1.0)
CONTEXTS = np.random.default_rng(0).choice([-1.0, 1.0], (600, 3))
TARGETS = CONTEXTS @ [0.5, 0.3, 0.2]


def signs(context):
    return jnp.concatenate([context, -context])


class Remembers(learners.WeakLearner):
    """Plays the last gradient that it got, cut to the set."""

    def init(self, key, context, decision_set):
        return jax.random.uniform(key, minval=-0.1, maxval=0.1)

    def predict(self, state, context, decision_set):
        return decision_set.project(state)

    def update(self, state, context, gradient, decision_set):
        return gradient


def test_online_stages_are_the_papers_mixes_and_the_gradients_are_those_passed_on():
    booster = jboost.OnlineBooster(BOX, losses.Squared(), Remembers(), 5, gamma=0.5)
    state = booster.init(KEY, CONTEXTS[0])
    stages, mix = booster.stages(state, CONTEXTS[0]), 0.0
    np.testing.assert_array_equal(stages.weak_actions, state.learners.copies)
    for i, (action, weak_action) in enumerate(zip(*stages, strict=True), start=1):
        mix += 2 / (i + 1) * (weak_action / 0.5 - mix)
        np.testing.assert_allclose(action, mix, atol=1e-6)
    assert stages.actions[-1] == booster.predict(state, CONTEXTS[0])

    passed = booster.update(state, CONTEXTS[0], 0.7)[0].learners.copies
    np.testing.assert_allclose(booster.stage_gradients(state, CONTEXTS[0], 0.7), passed, rtol=1e-6)
    with pytest.raises(ValueError, match="target must be finite"):
        booster.stage_gradients(state, CONTEXTS[0], np.nan)


def test_the_edge_of_weakened_copies_is_found_inside_the_booster():
    learner = learners.Weakened(learners.Hedge(signs), 0.5)
    booster = jboost.OnlineBooster(BOX, losses.Squared(), learner, 3, gamma=0.5)
    edge = jboost.stage_edges(booster, booster.init(KEY, CONTEXTS[0]), CONTEXTS, TARGETS, signs)
    assert np.all(np.abs(edge.gamma - 0.5) < 3 * edge.standard_error)
    assert edge.standard_error[0] < 0.1


def test_batch_stages_end_at_the_prediction_and_an_exact_optimiser_has_the_edge_1():
    stumps = optimizers.Trees(depth=1, leaves="vertex", feature_fraction=1.0)
    batch = jboost.BatchBooster(BOX, losses.Squared(), stumps, 4, 1.0, "harmonic", subsample=1)
    state = batch.fit(KEY, CONTEXTS, TARGETS, last_stage=3)
    stages = batch.stages(state, CONTEXTS[0])
    np.testing.assert_allclose(stages.actions, batch.staged_predict(state, CONTEXTS[0]))
    assert stages.actions[-1] == batch.predict(state, CONTEXTS[0])
    np.testing.assert_array_equal(np.abs(stages.weak_actions), [1, 1, 1, 0])

    gradients = batch.stage_gradients(state, CONTEXTS[0], 0.25)
    np.testing.assert_allclose(gradients[1:], 2 * (stages.actions[:-1] - 0.25), rtol=0.05)
    edge = jboost.stage_edges(batch, state, CONTEXTS, TARGETS, signs, warm_up=0.0)
    np.testing.assert_allclose(edge.gamma, [1, 1, 1, 0], atol=1e-3)


def test_a_first_run_traces_the_learners_first_state_once():
    chex.clear_trace_counter()

    class Counted(Remembers):
        @chex.assert_max_traces(n=1)
        def init(self, key, context, decision_set):
            return super().init(key, context, decision_set)

    booster = jboost.OnlineBooster(BOX, losses.Squared(), Counted(), 2)
    state = booster.init(KEY, CONTEXTS[0])
    jax.eval_shape(
        jboost.OnlineBooster.update, jax.tree.map(np.float32, booster), state, CONTEXTS[0], 0.0
    )
    with pytest.raises(AssertionError, match="traced > 1 times"):  # so it was counting
        booster.init(KEY, CONTEXTS[0, :2])
