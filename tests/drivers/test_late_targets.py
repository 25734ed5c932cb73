"""However late or coarse its feedback, the default booster is hardly worse than a constant."""

import jax
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets

ROWS = 6000
RANDOM, TIME = np.random.default_rng(5), np.arange(ROWS)
USELESS, NOISE = RANDOM.normal(size=(ROWS, 3)), RANDOM.normal(size=ROWS)
SIGNAL = np.sin(2 * USELESS[:, 0]) + 0.1 * NOISE


def correlated(noise, memory=0.9):
    return np.convolve(noise, memory ** np.arange(200))[:ROWS]


AWKWARD = {
    "pure noise": (USELESS, NOISE),
    "correlated noise": (USELESS, correlated(NOISE)),
    "a short cycle": (USELESS, np.sin(2 * np.pi * TIME / 7) + 0.1 * NOISE),
    "a cycle": (USELESS, np.sin(2 * np.pi * TIME / 48)),
    "a cycle, with the time as a feature": (np.c_[TIME, USELESS[:, 1:]], np.sin(np.pi * TIME / 24)),
    "correlated noise and features": (
        np.apply_along_axis(correlated, 0, USELESS),
        correlated(NOISE),
    ),
}


def play(contexts, targets, **options):
    booster = jboost.OnlineBooster(sets.Box(targets.min(), targets.max()), losses.Squared())
    state = booster.init(jax.random.key(0), contexts[0])
    return booster, *jboost.run(booster, state, contexts, targets, **options)


def over_the_best_constant(contexts, targets, **options):
    late = np.asarray(play(contexts, targets, **options)[2].losses)[ROWS // 2 :]
    return late.mean() / targets[ROWS // 2 :].var()


@pytest.mark.parametrize(
    ("delay", "batch_size"),
    [
        (24, 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(0, 1), (3, 1), (300, 1), (0, 24), (24, 16), (0, 256), (24, 256)]
        ),
    ],
)
def test_it_is_hardly_worse_than_the_best_constant_and_still_learns(delay, batch_size):
    options = {"delay": delay, "batch_size": batch_size}
    ratios = {name: over_the_best_constant(*rows, **options) for name, rows in AWKWARD.items()}
    assert max(ratios.values()) <= 1.05, ratios
    assert over_the_best_constant(USELESS, SIGNAL, **options) < 0.05


def test_a_late_level_still_follows_a_trend():
    assert over_the_best_constant(USELESS, SIGNAL + TIME / 500, delay=24) < 0.02


def test_a_short_last_round_does_no_harm():
    def error(rows):
        booster, state, _ = play(USELESS[:rows], SIGNAL[:rows], batch_size=256)
        actions = np.asarray(booster.predict_batch(state, USELESS[-500:]))
        return np.mean((actions - SIGNAL[-500:]) ** 2)

    assert max(error(257), error(258), error(300)) <= error(256) < 0.5


@pytest.mark.slow
def test_a_loop_of_ones_own_can_say_that_it_is_late():
    learner = learners.AdaptiveTrees(depth=3, window=32, candidates=4)
    booster = jboost.OnlineBooster(sets.Box(-1.0, 1.0), losses.Squared(), learner, 8)
    contexts, targets = (part[:60] for part in AWKWARD["a cycle"])
    state = booster.init(jax.random.key(0), contexts[0])
    expected, _ = jboost.run(booster, state, contexts, targets, delay=5)
    with learners.late_by(2), learners.late_by(3):
        found, _ = jboost.run(booster, state, contexts[:-5], targets[:-5])
    actions = (booster.predict_batch(end, contexts) for end in (found, expected))
    np.testing.assert_allclose(*actions, atol=1e-4)
    with pytest.raises(ValueError, match="rows must be at least 0"):
        learners.late_by(-1)
