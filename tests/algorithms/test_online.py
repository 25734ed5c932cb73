"""Algorithm 1 against its pseudocode, and what it does with bad input."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, optimizers, sets
from tests.drivers.cases import Descent, assert_close, assert_same, quick_jit
from tests.learners import every_learner

N, GAMMA, DELTA, KAPPA = 5, 0.3, 0.2, 3.0
GIVEN = (0.9, 0.1, 0.5, 0.0, 0.3)
ETAS = {
    "harmonic": [2 / (i + 1) for i in range(1, N + 1)],
    "theorem": [min(2 / i, 1) for i in range(1, N + 1)],
    GIVEN: GIVEN,
}


def pseudocode(decision_set, extension, learner, copies, etas, contexts, targets):
    """Algorithm 1 line by line, with the set's centre in place of the origin."""
    weak_predict, weak_update = jax.jit(type(learner).predict), jax.jit(type(learner).update)
    gradient, center, actions = jax.jit(jax.grad(extension)), np.asarray(decision_set.center), []
    for context, target in zip(contexts, targets, strict=True):
        x = [center]
        for eta, copy in zip(etas, copies, strict=True):
            weak_action = np.asarray(weak_predict(learner, copy, context, decision_set))
            x.append((1 - eta) * x[-1] + eta * (center + (weak_action - center) / GAMMA))
        actions.append(jax.jit(type(decision_set).project)(decision_set, x[-1]))
        for i, copy in enumerate(copies):
            copies[i] = weak_update(learner, copy, context, gradient(x[i], target), decision_set)
    return np.array(actions)


@pytest.mark.parametrize(
    ("decision_set", "loss", "step_sizes"),
    [
        (sets.Box(1.0, 4.0), losses.Absolute(), "harmonic"),
        (sets.Simplex(3), losses.Linear(), "theorem"),
        (sets.L2Ball([2.0, 1.0], 0.5), losses.Squared(), GIVEN),
    ],
)
def test_it_equals_the_pseudocode(decision_set, loss, step_sizes, x64):
    rng, center = np.random.default_rng(0), np.asarray(decision_set.center)
    contexts, targets = rng.normal(size=(20, 2)), center + rng.normal(size=(20, *center.shape))
    booster = jboost.OnlineBooster(
        decision_set, loss, Descent(), N, GAMMA, step_sizes, delta=DELTA, kappa=KAPPA
    )
    state = booster.init(jax.random.key(0), contexts[0])
    extension = jboost.extend(loss, decision_set, delta=DELTA, kappa=KAPPA)
    copies = list(np.asarray(state.learners.copies))
    expected = pseudocode(
        decision_set, extension, Descent(), copies, ETAS[step_sizes], contexts, targets
    )
    state, trace = quick_jit(jboost.run)(booster, state, contexts, targets)
    assert_close(trace.actions, expected, 1e-9)
    assert_close(state.learners.copies, np.array(copies), 1e-9)


BOOSTER = every_learner.booster("Ridge")
CONTEXTS, TARGETS = every_learner.stream()
jitted_update = quick_jit(jboost.OnlineBooster.update)


@pytest.fixture
def state():
    return every_learner.clean_run("Ridge")[0]


def by_hand_and_by_run():
    state, actions = every_learner.start(BOOSTER), []
    for context, target in zip(CONTEXTS[:30], TARGETS[:30], strict=True):
        actions.append(BOOSTER.predict(state, context))
        BOOSTER.predict(state, np.full(4, 2e19))  # asking about an outlier changes nothing
        state, info = BOOSTER.update(state, context, target)
        assert_close((info.action, info.loss), (actions[-1], (actions[-1] - target) ** 2))
    return (state, np.array(actions)), every_learner.play(BOOSTER, CONTEXTS[:30], TARGETS[:30])


@pytest.mark.xfail(
    jax.__version_info__ >= (0, 12),
    reason="A scan and a lone step round differently, and the first secants magnify that to 1e-4.",
    raises=AssertionError,
    strict=False,
)
def test_run_equals_predict_and_update_by_hand():
    assert_close(*by_hand_and_by_run())


def test_in_double_precision_every_number_of_the_state_agrees(x64):
    assert_close(*by_hand_and_by_run(), tolerance=1e-8)


@pytest.mark.parametrize(
    ("target", "weight", "argument"),
    [(np.nan, 1.0, "target"), (np.inf, 1.0, "target"), (-np.inf, 1.0, "target")]
    + [(0.0, weight, "weight") for weight in (np.nan, np.inf, -1.0)],
)
def test_a_bad_round_is_refused_or_under_jit_skipped(state, target, weight, argument):
    with pytest.raises(ValueError, match=f"{argument} must be"):
        BOOSTER.update(state, CONTEXTS[0], target, weight)
    after, info = jitted_update(BOOSTER, state, CONTEXTS[0], target, weight)
    assert info.skipped
    assert np.isfinite(info.loss)
    assert_same(after, state)


@pytest.mark.parametrize(
    ("context", "target", "error", "message"),
    [
        (np.zeros(3), 0.0, ValueError, r"context must have shape \(4,\)"),
        (np.zeros((1, 4)), 0.0, ValueError, r"context must have shape \(4,\)"),
        (["a"] * 4, 0.0, TypeError, "context must be"),
        (np.zeros(4), np.zeros(2), ValueError, "target must have"),
        (np.zeros(4), "high", TypeError, "target must be"),
        (np.zeros(4), None, TypeError, "target must be"),
    ],
)
def test_a_wrong_shape_or_type_is_named(state, context, target, error, message):
    with pytest.raises(error, match=message):
        BOOSTER.update(state, context, target)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("gamma", value) for value in (0.0, -0.1, 1.5, np.nan, [0.1, 0.2], "small")],
        *[("num_learners", value) for value in (0, -3, 2.5, True)],
        *[("delta", value) for value in (0.0, -1.0, np.inf, "narrow")],
        *[("kappa", value) for value in (-1.0, np.nan, "large")],
        *[("step_sizes", value) for value in (1.5, -0.1, [0.5, 0.5], "cosine")],
        ("decision_set", (0.0, 1.0)),
        ("loss", losses.Squared),
        ("learner", learners.Ridge),
    ],
)
def test_a_wrong_setting_is_named_at_construction(name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name} must"):
        BOOSTER.replace(**{name: value})


@pytest.mark.parametrize(
    "change",
    [
        {"num_learners": 11},
        {"learner": learners.RandomTrees(depth=2)},
        {"learner": learners.Ridge()},
        {"decision_set": sets.Simplex(3)},
    ],
)
def test_a_state_made_with_other_settings_is_refused(change):
    booster = jboost.OnlineBooster(sets.Box(0, 1), losses.Squared(), learners.RandomTrees(3), 10)
    state = booster.init(jax.random.key(0), CONTEXTS[0])
    with pytest.raises(ValueError, match="state was made with other settings"):
        booster.replace(**change).predict(state, CONTEXTS[0])


def test_a_seed_for_a_key_and_swapped_arguments_are_named(state):
    with pytest.raises(TypeError, match="key must be a JAX key"):
        BOOSTER.init(0, CONTEXTS[0])
    with pytest.raises(TypeError, match="state must come from init"):
        BOOSTER.predict(CONTEXTS[0], state)


def test_a_state_too_large_for_memory_is_refused_with_its_size():
    booster = BOOSTER.replace(learner=learners.MLP(width=1000), num_learners=10**9)
    with pytest.raises(MemoryError, match=r"would need [\d,.]+ GiB.*num_learners"):
        booster.init(jax.random.key(0), CONTEXTS[0])


def test_classes_with_the_same_fields_have_different_treedefs():
    class Twin(Descent):
        pass

    siblings = [
        *map(every_learner.build, every_learner.NAMES),
        *(Descent(), Twin(), learners.Ridge(), optimizers.Ridge()),
        *(sets.L1Ball([0.0], 1.0), sets.L2Ball([0.0], 1.0)),
        *(losses.Linear(), losses.Squared(), losses.Absolute(), losses.Logistic()),
    ]
    for a, b in itertools.combinations(siblings, 2):
        assert (jax.tree.structure(a) == jax.tree.structure(b)) == (type(a) is type(b))


def test_jax_may_rebuild_a_booster_from_placeholders():
    placeholders = jax.tree.map(lambda _: object(), BOOSTER)
    assert jax.tree.structure(placeholders) == jax.tree.structure(BOOSTER)
    assert jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), BOOSTER).gamma.shape == (2,)


def test_importing_and_describing_a_booster_is_light():
    script = """
import sys, jax, optax, chex, numpy
modules, flags = set(sys.modules), dict(jax.config.values)
import jboost
jboost.OnlineBooster(jboost.sets.Box(0.0, 1.0), jboost.losses.Squared())
new = {name.split(".")[0] for name in set(sys.modules) - modules} - sys.stdlib_module_names
assert new <= {"jboost", "jax", "jaxlib", "optax", "chex", "numpy"}, new
assert flags == dict(jax.config.values)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
