import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import losses, sets
from tests.drivers.cases import quick_jit
from tests.geometry.cases import LOSSES

BUILT_IN = [name for name, loss in LOSSES.items() if not isinstance(loss, losses.Custom)]


@pytest.mark.parametrize("name", BUILT_IN)
def test_targets_never_broadcast(name):
    for action, target in [((3,), (3, 1)), ((3,), (2,)), ((), (3,))]:
        with pytest.raises(ValueError, match="shape"):
            LOSSES[name](np.ones(action), np.ones(target))
    if name != "softmax":
        with pytest.raises(ValueError, match=r"target must have the action's shape \(3,\)"):
            LOSSES[name](np.ones(3), 1.0)
        assert LOSSES[name].screen_target([1.0], ())[0].shape == ()


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("squared", [[0, 1e30]], [[0, np.nan], [-np.inf, 0]]),
        ("logistic", [[0, 1], [-1, 0.3]], [[2, 0], [-0.5, 1], [np.nan, 1]]),
        ("softmax", [0, 1], [2, -1, 0.5, np.nan, np.inf]),
        ("softmax", [[0.3, 0.7], [1, 0]], [[0, 0], [1, 1], [-0.5, 1.5]]),
        ("wealth", [[0, 2]], [[0, 0], [-0.01, 0.02], [1, np.inf]]),
        ("exponential", [[0, 2]], [[np.nan, 0], [-np.inf, 0]]),
    ],
)
def test_screening_flags_bad_targets_and_keeps_derivatives_finite(name, good, bad):
    def gradients(action, target):
        def screened(action, target):
            target, valid = LOSSES[name].screen_target(target, action.shape)
            return LOSSES[name](action, target), valid

        return jax.grad(screened, (0, 1), has_aux=True)(action, target)

    found, valid = quick_jit(jax.vmap(gradients, (None, 0)))(
        jnp.ones(2), np.array(good + bad, float)
    )
    assert valid.tolist() == [True] * len(good) + [False] * len(bad)
    assert all(np.isfinite(part).all() for part in found)


def test_labels_in_every_form_agree():
    logistic, softmax, logits = losses.Logistic(), losses.SoftmaxCrossEntropy(), [0.0, 1.5]
    expected = pytest.approx(np.log1p(np.exp(1.5)))
    assert [logistic(1.5, label) for label in (0, -1, False)] == [expected] * 3
    assert [softmax(logits, label) for label in (0, 0.0, [0], [1, 0])] == [expected] * 4
    assert np.isnan(softmax(logits, 2))
    assert logistic(1e4, 1) == softmax([-1e4, 1e4], 1) == 0


def test_log_wealth_goes_on_along_its_tangent():
    both = jax.vmap(jax.value_and_grad(losses.NegativeLogWealth(floor=0.5)), (0, None))
    values, slopes = quick_jit(both)(np.array([1.0, 0.5, -1.0]), 1.0)
    np.testing.assert_allclose(values, [0, np.log(2), np.log(2) + 3], rtol=1e-6)
    np.testing.assert_allclose(slopes, [-1, -2, -2])


def test_pinball_takes_a_quantile_per_coordinate():
    assert losses.Pinball([0.25, 0.5])([0, 0], [4, 2]) == 2
    with pytest.raises(ValueError, match="quantile must be one number or have the action's shape"):
        losses.Pinball([0.25, 0.5])(0.0, 1.0)


def test_a_custom_target_may_be_any_pytree():
    loss = losses.Custom(lambda x, target: target["scale"] * x[target["index"]])
    target, valid = loss.screen_target({"scale": 2.0, "index": 1}, (2,))
    assert valid and loss([1.0, 3.0], target) == 6
    assert not loss.screen_target({"scale": np.nan, "index": 1}, (2,))[1]
    with pytest.raises(ValueError, match="must return one number"):
        losses.Custom(lambda x, y: x - y)([1.0, 2.0], [0.0, 0.0])


def test_the_estimated_bound_ignores_a_pole():
    loss = losses.Custom(lambda x, r: -jnp.log(r @ x))
    bound = quick_jit(lambda r: loss.gradient_bound(r, sets.Simplex(3)))
    assert bound(np.array([3.0, 4.0, 12.0])) == pytest.approx(13 / 3)
    assert np.isfinite(bound(np.array([0.0, 3.0, 4.0])))


def test_a_new_formula_does_not_inherit_its_parents_closed_form():
    class Tripled(losses.Squared):
        def __call__(self, action, target):
            return 3 * super().__call__(action, target)

    f_hat = jboost.extend(Tripled(), sets.Box(0.0, 1.0), delta=0.5, kappa=1.0)
    assert quick_jit(f_hat.gradient)(1.0, 0.0) == pytest.approx(6 / (1 + 6 * 0.5), rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.Pinball(90), "quantile"),
        (lambda: losses.Huber(0), "width"),
        (lambda: losses.NegativeLogWealth(-1), "floor"),
        (lambda: losses.Custom("mse"), "fn"),
        (lambda: losses.Squared()(1.0, "2"), "target"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("loss", [losses.Absolute(), losses.Custom(lambda x, y: jnp.abs(x - y))])
def test_an_integer_target_beyond_int32_does_not_wrap(loss):
    assert loss(0.0, np.int64(3_500_000_000)) == pytest.approx(3.5e9)
