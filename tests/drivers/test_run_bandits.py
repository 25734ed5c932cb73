"""`run` and `simulate` as drivers of a bandit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from tests.drivers import cases as drivers
from tests.drivers.cases import ROWS, assert_close, assert_same

CONTEXTS, COSTS = drivers.arm_costs()
MASKS = np.arange(3)[None] != np.arange(ROWS)[:, None] % 3


BANDIT = drivers.Softmax()


def play(costs=COSTS, **options):
    return jboost.run(
        BANDIT, drivers.start(BANDIT), CONTEXTS, costs, **{"key": jax.random.key(1)} | options
    )


def test_row_t_draws_from_the_key_folded_with_t_and_the_trace_is_a_log():
    state, (after, trace) = drivers.start(BANDIT), jax.device_get(play())
    act, update = jax.jit(BANDIT.act), jax.jit(BANDIT.update)
    for t, (context, costs) in enumerate(zip(CONTEXTS, COSTS, strict=True)):
        decision = act(state, jax.random.fold_in(jax.random.key(1), t), context)
        cost = costs[int(decision.arm)]
        expected = np.eye(3)[decision.arm], cost, False, decision.arm, decision.probabilities
        assert_close(tuple(field[t] for field in trace), expected)
        state, _ = update(state, context, decision, cost)
    assert_close(after, state)


def test_neither_chunks_nor_several_calls_change_the_draws():
    whole = play()
    assert_same(play(chunk_size=10), whole)
    state, options = drivers.start(BANDIT), {"key": jax.random.key(1), "chunk_size": 10}
    state, _ = jboost.run(BANDIT, state, CONTEXTS[:13], COSTS[:13], **options)
    state, _ = jboost.run(BANDIT, state, CONTEXTS[13:], COSTS[13:], first_row=13, **options)
    assert_same(state, whole[0])


def test_only_the_played_cost_is_read():
    whole = play()
    assert_same(play(np.where(whole[1].actions, COSTS, np.nan)), whole)
    with pytest.raises(ValueError, match="cost must be finite; row 0"):
        play(np.where(whole[1].actions, np.nan, COSTS))


def test_a_mini_batch_is_decided_with_one_state_under_each_row_s_mask():
    after, trace = jax.device_get(play(masks=MASKS, batch_size=20))
    assert MASKS[np.arange(ROWS), trace.arms].all()
    assert_close(trace.probabilities[:20], MASKS[:20] / 2)
    assert not np.allclose(trace.probabilities[20:23], MASKS[20:23] / 2)
    assert_close(after, trace.losses @ trace.actions)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": None}, TypeError, "pass key="),
        ({"masks": MASKS[:, :2]}, ValueError, "masks must have the costs' shape"),
        ({"masks": MASKS * 0.5}, ValueError, "masks must be true or false"),
        ({"masks": MASKS & (np.arange(ROWS) != 4)[:, None]}, ValueError, "one arm; row 4"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        play(**options)


def test_simulate_draws_by_seed_and_scores_arms_policies_and_mixtures():
    comparators = {"arm": 1, "policy": lambda x: jnp.where(x[0] > 0, 2, 0), "mix": [0.5, 0.5, 0.0]}
    result = jboost.simulate(
        BANDIT,
        (CONTEXTS, COSTS, MASKS),
        seeds=2,
        settings={"rate": [0.0, 1e-9]},
        comparators=comparators,
    )
    arms = result.trace.arms.select(stream=0).values
    assert MASKS[np.arange(ROWS), arms].all()
    assert_same(arms[:, 0], arms[:, 1])
    assert (arms[0] != arms[1]).any()
    assert_close(result.mean_loss.values[..., 0], COSTS[np.arange(ROWS), arms].mean(axis=-1))
    by_policy = np.where(CONTEXTS[:, 0] > 0, COSTS[:, 2], COSTS[:, 0])
    totals = result.comparator_loss.select(seed=1, rate=0.0, stream=0, round=ROWS).values
    assert_close(totals, np.array([COSTS[:, 1].sum(), by_policy.sum(), COSTS[:, :2].sum() / 2]))
    with pytest.raises(ValueError, match="comparator's arm must be from 0 to 2"):
        jboost.simulate(jboost.ContextualBandit(3), (CONTEXTS, COSTS), comparators=3)


def test_simulate_drives_a_real_bandit_and_padding_teaches_it_nothing():
    bandit = jboost.ContextualBandit(3, learner=drivers.Descent(), num_learners=4)
    result = jboost.simulate(bandit, (CONTEXTS, COSTS, MASKS), num_points=5, keep_states=True)
    trace = jax.tree.map(lambda field: field.values[0, 0], result.trace)
    assert_same(trace.probabilities > 0, MASKS)
    assert_same(trace.losses, COSTS[np.arange(ROWS), trace.arms])
    assert result.state().rounds == ROWS
