"""What all the bandits share: mini-batch rounds, and working under JAX's strict flags."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, sets
from jboost.bandit import Decision, PaperScheme
from jboost.learners import Regressions
from tests.drivers.cases import Descent, arm_costs, assert_close, assert_same, quick_jit, start

KEY = jax.random.key(1)
ROWS = 8
CONTEXTS, COSTS = arm_costs(rows=ROWS)
SIZE = {"learner": Descent(), "num_learners": 4, "gamma": 0.5}
BOOSTER = jboost.OnlineBooster(sets.Simplex(3), losses.Linear(), **SIZE)
BANDITS = {
    "fixed arms": jboost.ContextualBandit(3, **SIZE),
    "paper": jboost.ContextualBandit(3, PaperScheme(0.5), **SIZE),
    "centred": jboost.BanditBooster(BOOSTER, 0.5),
    "printed": jboost.BanditBooster(BOOSTER, 0.5, estimate="printed"),
    "candidates": jboost.CandidateBandit(**SIZE),
}
ARMS = np.arange(ROWS) % 3
DECISIONS = Decision(ARMS, np.full((ROWS, 3), 1 / 3), np.eye(3)[ARMS], np.full(ROWS, 6.0))
PAID = COSTS[np.arange(ROWS), ARMS]


def contexts_for(name):
    return np.tile(CONTEXTS[:, None], (1, 3, 1)) if name == "candidates" else CONTEXTS


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def test_a_batch_gives_the_regressions_that_its_rows_give_one_by_one():
    rng = np.random.default_rng(0)
    terms, costs = rng.normal(size=(ROWS, 4)), rng.random(ROWS)
    weights = np.eye(4)[ARMS] * rng.uniform(0, 3, (ROWS, 1))  # the last arm is never played
    first = one_by_one = Regressions.empty(jnp.ones((4, 4)))
    observe = quick_jit(Regressions.observe)
    for row in np.arange(ROWS)[:, None]:
        one_by_one = observe(one_by_one, terms[row], weights[row], costs[row])
    assert_close(observe(first, terms, weights, costs), one_by_one, 1e-3)


@pytest.mark.parametrize("name", ["fixed arms", "centred"])
@pytest.mark.slow
def test_a_bad_row_of_a_batch_is_refused_or_left_out(name):
    bandit, others = BANDITS[name], np.arange(ROWS) != 5
    state, spoilt = start(bandit), np.where(others, PAID, np.nan)
    with pytest.raises(ValueError, match=r"cost must be.*row 5"):
        bandit.update_batch(state, CONTEXTS, DECISIONS, spoilt)
    with pytest.raises(ValueError, match=r"decision must be.*row 5"):
        bandit.update_batch(state, CONTEXTS, DECISIONS._replace(arm=ARMS + 3 * ~others), PAID)
    update = quick_jit(bandit.update_batch)
    after, info = update(state, CONTEXTS, DECISIONS, spoilt, np.ones(ROWS, bool))
    assert_same(
        (after, info.skipped), (update(state, CONTEXTS, DECISIONS, PAID, others)[0], ~others)
    )
    assert_same(update(after, CONTEXTS, DECISIONS, PAID, np.zeros(ROWS, bool))[0], after)
    assert not np.allclose(bandit.predict(after, CONTEXTS[0]), bandit.predict(state, CONTEXTS[0]))


@pytest.mark.parametrize("name", BANDITS)
def test_a_batch_has_no_loop_over_rows_and_suits_strict_types_and_keys(name):
    bandit, contexts = BANDITS[name], contexts_for(name)
    ridge = {"learner": jboost.learners.Ridge()}
    if isinstance(bandit, jboost.BanditBooster):
        ridge = {"booster": BOOSTER.replace(**ridge)}
    bandit = bandit.replace(**ridge)

    def one_round(key):
        init_key, act_key = jax.random.split(key)
        state = bandit.init(init_key, contexts[0])
        act = jax.vmap(bandit.act, (None, 0, 0))
        decisions = act(state, jax.random.split(act_key, ROWS), contexts)
        return bandit.update_batch(state, contexts, decisions, PAID)

    with jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        jaxpr = jax.make_jaxpr(one_round)(KEY)
    lengths = [each.params["length"] for each in primitives(jaxpr) if each.primitive.name == "scan"]
    assert ROWS not in lengths


@pytest.mark.parametrize("name", ["fixed arms", "paper"])
def test_logs_suit_strict_types_and_keys(name):
    bandit, log = BANDITS[name], (CONTEXTS, ARMS, PAID, np.full(ROWS, 1 / 3))
    with jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        state, _ = jax.eval_shape(bandit.warm_start, jax.eval_shape(start, bandit), *log)
        assert jax.eval_shape(bandit.evaluate, state, *log).skipped.shape == (ROWS,)


@pytest.mark.parametrize("name", ["fixed arms", "candidates"])
def test_a_round_works_under_the_debugging_flags(name):
    bandit, (context, cost) = BANDITS[name], jax.device_put((contexts_for(name)[0], 0.5))
    state, key = bandit.init(KEY, context), jax.random.key(2)
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        state, _ = bandit.update(state, context, bandit.act(state, key, context), cost)
    assert state.rounds == 1
