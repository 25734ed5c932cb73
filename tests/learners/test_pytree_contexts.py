"""Contexts that are pytrees or hold integers, and keys for `Parametric`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets

KEY, ROWS, FAR = jax.random.key(0), 300, 2**30 + 1  # a float32 cannot tell FAR from FAR + 1
RNG = np.random.default_rng(0)
CONTEXTS = {"id": FAR + RNG.integers(3, size=ROWS), "image": RNG.normal(size=(ROWS, 2, 2))}
TARGETS = np.array([-0.5, 0.5, 0.0])[CONTEXTS["id"] - FAR] + 0.2 * CONTEXTS["image"][:, 0, 1]
FIRST = jax.tree.map(lambda leaf: leaf[0], CONTEXTS)
NETWORK = learners.Parametric(
    lambda key, c: {"table": jnp.zeros(3), "filter": jnp.zeros_like(c["image"])},
    lambda p, c: p["table"][c["id"] - FAR] + jnp.sum(p["filter"] * c["image"]),
    learning_rate=0.05,
    standardize=False,
)


def booster_of(learner):
    return jboost.OnlineBooster(sets.Box(-1.0, 1.0), losses.Squared(), learner, 4)


def test_a_network_gets_the_whole_context_with_its_integers(tmp_path):
    booster = booster_of(NETWORK)
    state, trace = jboost.run(booster, booster.init(KEY, FIRST), CONTEXTS, TARGETS)
    assert trace.losses[-50:].mean() < 0.01
    result = jboost.simulate(booster, (CONTEXTS, TARGETS), comparators=lambda c: c["image"][0, 1])
    np.testing.assert_allclose(result.trace.actions.values.ravel(), trace.actions, atol=1e-4)

    jboost.save(tmp_path / "model", booster, state)
    booster, loaded = jboost.load(tmp_path / "model", learner=NETWORK)
    assert booster.predict(loaded, FIRST) == booster.predict(state, FIRST)
    with pytest.raises(ValueError, match=r"context\['id'\] must be int"):
        booster.predict(state, FIRST | {"id": 0.5})
    with pytest.raises(ValueError, match=r"context\['image'\] must have shape \(2, 2\)"):
        booster.predict(state, FIRST | {"image": np.zeros(4)})
    with pytest.raises(ValueError, match="the example's structure"):
        booster.predict(state, {"id": 0})


def test_an_array_of_integers_stays_one():
    table = learners.Parametric(
        lambda key, c: jnp.zeros(3), lambda p, c: p[c], None, 0.05, 1, False
    )
    booster, ids = booster_of(table), CONTEXTS["id"] - FAR
    _, trace = jboost.run(booster, booster.init(KEY, ids[0]), ids, ids / 4)
    assert trace.losses[-50:].mean() < 0.01


def test_other_learners_get_the_leaves_in_a_row():
    booster, tree = booster_of(learners.Ridge()), (CONTEXTS["id"] - FAR, CONTEXTS["image"])
    traces = [
        jboost.run(booster, booster.init(KEY, jax.tree.map(lambda x: x[0], rows)), rows, TARGETS)[1]
        for rows in (tree, np.c_[tree[0], tree[1].reshape(ROWS, -1)])
    ]
    np.testing.assert_allclose(traces[0].actions, traces[1].actions, atol=1e-5)


class Lookup(jboost.Environment):
    def init(self, key):
        return 0, {"id": FAR, "image": jnp.zeros((2, 2))}

    def step(self, row, key, action):
        return 1 - row, row - 0.5, {"id": FAR + 1 - row, "image": jnp.zeros((2, 2))}


def test_an_environment_gives_such_contexts():
    result = jboost.simulate(booster_of(NETWORK), Lookup(), num_rounds=200)
    assert result.trace.losses.values.ravel()[-20:].mean() < 0.01


@pytest.mark.parametrize("has_candidates", [False, True])
@pytest.mark.slow
def test_bandits_take_them(has_candidates):
    settings = {"learner": learners.Ridge(), "num_learners": 4}
    bandit = (
        jboost.CandidateBandit(**settings)
        if has_candidates
        else jboost.ContextualBandit(2, **settings)
    )
    tree = {"a": CONTEXTS["image"], "b": CONTEXTS["image"][:, :, 0] > 0}
    flat = np.concatenate([tree["a"], tree["b"][:, :, None]], axis=2)
    flat = flat if has_candidates else np.c_[tree["a"].reshape(ROWS, -1), tree["b"]]
    arms = []
    for rows in tree, flat:
        state = bandit.init(KEY, jax.tree.map(lambda leaf: leaf[0], rows))
        arms.append(jboost.run(bandit, state, rows, 1.0 * tree["b"], key=KEY)[1].arms)
    np.testing.assert_array_equal(*arms)


def test_apply_gets_a_key_that_differs_by_seed_copy_and_round():
    noisy = learners.Parametric(
        lambda key, c: jnp.zeros(()), lambda p, c, key: jax.random.uniform(key)
    )
    booster = booster_of(noisy)
    state = booster.init(KEY, [0.0])
    later, info = booster.update(state, [0.0], 0.0)
    assert float(info.action) == pytest.approx(float(booster.predict(state, [0.0])), abs=1e-6)
    states = state, later, booster.init(jax.random.key(1), [0.0])
    assert len(np.unique([booster.stages(one, [0.0]).weak_actions for one in states])) == 12


def test_an_optional_key_comes_only_while_learning():
    def apply(bias, context, key=None):
        return bias if key is None else bias + 0.5

    booster = booster_of(learners.Parametric(lambda key, c: jnp.zeros(()), apply, None, 0.05))
    _, trace = jboost.run(booster, booster.init(KEY, [0.0]), np.zeros((ROWS, 1)), np.zeros(ROWS))
    assert abs(trace.actions[0]) < 1e-6
    assert trace.actions[-1] < -0.05
