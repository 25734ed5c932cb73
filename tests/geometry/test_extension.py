import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jboost
from jboost import losses, sets
from jboost.extension import Extension, check_delta, check_kappa, extend_for_round
from jboost.learners import Mixer
from tests.drivers.cases import quick_jit
from tests.geometry.cases import LOSSES, PAIRS, SETS, conic_extension, draw_target

# Every built-in pair. `Custom` meets every set with one function, and one set with the others.
GRID = [pair for pair in PAIRS if pair[1] not in ("worst_error", "exponential")]
GRID += [("l2", "worst_error"), ("simplex", "exponential")]
# One pair or more for each method.
SAMPLE = [
    ("interval", "pinball"),
    ("capped", "squared"),
    ("l2", "softmax"),
    ("simplex", "absolute"),
    ("box", "wealth"),
    ("box", "newsvendor"),
]
# (δ, κ, distance of x from the centre)
CASES = [(1e-3, 30, 0.05), (0.01, 0.3, 1), (0.1, 2, 0.05), (0.5, 5, 3), (3, 0.05, 1), (50, 50, 1)]


@functools.cache
def compiled(set_name, loss_name):
    """Everything about one point, so that all the tests of a pair share one compilation."""
    decision_set, loss = SETS[set_name], LOSSES[loss_name]

    def facts(x, target, delta, kappa):
        solution = jboost.extend(loss, decision_set, delta, kappa)._solve(x, target)
        return solution._asdict() | {
            "loss": loss(x, target),
            "slope": loss.gradient_at(x, target),
            "projection": decision_set.project(x),
            "bound": loss.gradient_bound(target, decision_set),
            "penalty": loss.exit_penalty(target, decision_set),
        }

    jitted = quick_jit(facts)
    return lambda *args: jax.device_get(jitted(*(np.asarray(arg, float) for arg in args)))


def draw_point(set_name, distance, rng):
    center = np.asarray(SETS[set_name].center)
    return center + distance * rng.normal(size=center.shape)


@pytest.mark.parametrize(("set_name", "loss_name"), GRID)
class TestEveryPair:
    @pytest.mark.slow
    def test_agrees_with_cvxpy(self, set_name, loss_name, x64):
        facts, rng = compiled(set_name, loss_name), np.random.default_rng(0)
        for delta, kappa, distance in CASES:
            target = draw_target(loss_name, SETS[set_name], rng)
            x = draw_point(set_name, distance, rng)
            if distance < 1:
                x = facts(x, target, delta, kappa)["projection"]
            found = facts(x, target, delta, kappa)
            value, gradient = conic_extension(loss_name, SETS[set_name], x, target, delta, kappa)
            np.testing.assert_allclose(found["value"], value, atol=1e-5)
            np.testing.assert_allclose(found["gradient"], gradient, atol=1e-5)
            assert found["residual"] < 1e-5

    def test_properties(self, set_name, loss_name, x64):
        facts = compiled(set_name, loss_name)

        @settings(max_examples=10)
        @given(st.integers(0, 2**32), st.floats(-3, 1), st.floats(1, 3), st.floats(0.01, 3))
        def holds(seed, log_delta, excess, distance):
            rng, delta = np.random.default_rng(seed), 10**log_delta
            target = draw_target(loss_name, SETS[set_name], rng)
            x, y = (draw_point(set_name, distance, rng) for _ in range(2))
            known = facts(x, target, delta, 0)
            inside, bound = known["projection"], known["bound"]
            if isinstance(LOSSES[loss_name], losses.Custom):
                bound = 10.0  # a true bound for these, which the estimate is not
            at_x, at_y, at_inside = (
                facts(p, target, delta, excess * bound) for p in (x, y, inside)
            )
            slack = 1e-7 * (1 + abs(at_x["value"]) + abs(at_y["value"]))

            assert np.linalg.norm(at_inside["slope"]) <= bound * (1 + 1e-9)
            assert -slack <= at_inside["loss"] - at_inside["value"] <= delta * bound**2 / 2 + slack
            assert at_inside["value"] <= at_x["value"] + slack
            # Convex and 1/δ-smooth.
            above_tangent = at_y["value"] - at_x["value"] - np.vdot(at_x["gradient"], y - x)
            assert -slack <= above_tangent <= np.sum((y - x) ** 2) / (2 * delta) + slack

            if not isinstance(LOSSES[loss_name], losses.Custom):
                kappa = known["penalty"]
                at_x, at_inside = (facts(p, target, delta, kappa) for p in (x, inside))
                assert kappa <= bound * (1 + 1e-9)
                assert (
                    at_inside["loss"] <= at_x["loss"] + kappa * np.linalg.norm(x - inside) + slack
                )
                assert at_inside["value"] <= at_x["value"] + slack

        holds()


@pytest.mark.parametrize(("set_name", "loss_name"), SAMPLE)
@pytest.mark.slow
def test_derivatives_in_everything_match_finite_differences(set_name, loss_name, x64):
    rng = np.random.default_rng(0)

    def value(f_hat, x, target):
        return f_hat(x, target)

    @quick_jit
    def derivatives(at, along):
        return jax.jvp(jax.value_and_grad(value, (0, 1, 2)), at, along), at[0].gradient(*at[1:])

    for delta, kappa, distance in [(0.1, 2, 0.05), (0.5, 5, 3), (0.3, 0.3, 1), (2, 9, 0.3)]:
        f_hat = jboost.extend(LOSSES[loss_name], SETS[set_name], delta, kappa)
        x, target = draw_point(set_name, distance, rng), draw_target(loss_name, SETS[set_name], rng)
        at = jax.tree.map(np.asarray, (f_hat, x, target))
        along = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), at)
        # Keep a probability vector, or a point of the simplex, in its plane.
        along = (*along[:2], np.asarray(along[2] - along[2].mean() * bool(x.ndim)))
        ((_, first), tangents), gradient = derivatives(at, along)
        np.testing.assert_allclose(first[1], gradient, atol=1e-6)

        above, below = (
            derivatives(jax.tree.map(lambda a, b, h=h: a + h * b, at, along), along)[0][0]
            for h in (1e-5, -1e-5)
        )
        expected = jax.tree.map(lambda a, b: (a - b) / 2e-5, above, below)
        np.testing.assert_allclose(tangents[0], expected[0], atol=1e-4, rtol=1e-4)
        np.testing.assert_allclose(tangents[1][1], expected[1][1], atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(("set_name", "loss_name"), SAMPLE)
@pytest.mark.slow
def test_float32_is_accurate_and_quick_at_a_boosters_delta(set_name, loss_name):
    loss, decision_set, rng = LOSSES[loss_name], SETS[set_name], np.random.default_rng(0)
    points = np.stack([draw_point(set_name, 10 ** rng.uniform(-2, 0), rng) for _ in range(100)])
    targets = np.stack([draw_target(loss_name, decision_set, rng) for _ in points])

    def solve(x, target):
        f_hat = extend_for_round(loss, target, Mixer(decision_set), None, None)
        return f_hat.replace(loss=loss)._solve(x, target), f_hat.delta, f_hat.kappa

    with jax.enable_x64(False):
        found, deltas, kappas = jax.device_get(quick_jit(jax.vmap(solve))(points, targets))
    with jax.enable_x64(True):
        rows = zip(points, targets, deltas, kappas, strict=True)
        exact = [compiled(set_name, loss_name)(*row) for row in rows]
    for gradient, row in zip(found.gradient, exact, strict=True):
        np.testing.assert_allclose(gradient, row["gradient"], atol=2e-3 * row["bound"])
    assert np.median(found.iterations) <= 3 and found.iterations.max() <= 60


@pytest.mark.parametrize(
    ("decision_set", "loss", "target"),
    [
        (sets.Box(0.0, 2.0), losses.Squared(), 1.0),
        (sets.Box(1.0, 1.0), losses.Squared(), 1.0),
        (sets.L2Ball([0.0, 0.0], 1.0), losses.Linear(), [0.0, 0.0]),
        (sets.Simplex(2), losses.Absolute(), [0.5, 0.5]),
        (sets.Box(0.0, 2.0), losses.Custom(lambda x, y: y * (x - 1) ** 2), 0.0),
    ],
)
@pytest.mark.slow
def test_reverse_mode_through_a_scan_is_finite_where_all_is_zero(decision_set, loss, target):
    def last_point(decision_set, target):
        def step(x, _):
            f_hat = extend_for_round(loss, target, Mixer(decision_set), None, None)
            return x - f_hat.gradient(x, target), None

        return jax.lax.scan(step, jnp.asarray(decision_set.center), length=2)[0].sum()

    value, derivatives = quick_jit(jax.value_and_grad(last_point, (0, 1)))(
        decision_set, jnp.array(target)
    )
    assert value == decision_set.center.sum()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives))


def test_a_tiny_delta_does_not_cancel():
    f_hat = jboost.extend(losses.Squared(), sets.Box(0.0, 200.0), delta=1e-9, kappa=1.0)
    assert f_hat.gradient(100.5, 100.0) == pytest.approx(1.0, rel=1e-6)
    assert jax.grad(f_hat)(100.5, 100.0) == pytest.approx(1.0, rel=1e-6)
    assert f_hat.residual(100.5, 100.0) == f_hat.iterations(100.5, 100.0) == 0


def test_the_residual_shows_a_solver_that_was_cut_short():
    f_hat = jboost.extend(losses.Logistic(), sets.Box(-9.0, 9.0), 50.0, 1.0, max_iterations=2)
    assert f_hat.iterations(0.0, 1.0) == 2 and f_hat.residual(0.0, 1.0) > 1e-3


@pytest.mark.parametrize(
    ("loss", "target", "delta", "kappa", "expected"),
    [
        (losses.Squared(), 1.0, None, None, (4e-4 / 6, 0)),
        (losses.Squared(), 5.0, "theorem", None, (4 / (10 * 0.5 * 3), 2)),
        (losses.Squared(), 1.0, 0.25, "theorem", (0.25, 6)),
        (losses.Pinball(0.8), 4.0, None, None, (5e-4, 0)),
        (losses.Pinball(0.8), -1.0, None, None, (5e-4, 0.2)),
        (losses.Huber(2.0), 4.5, None, None, (2e-4, 0.5)),
        (losses.Linear(), -2.0, None, 7.0, (2e-4, 7)),
    ],
)
def test_derived_settings(loss, target, delta, kappa, expected):
    mixer = Mixer(sets.Box(0.0, 4.0), gamma=0.5, num_learners=9)
    f_hat = extend_for_round(loss, jnp.asarray(target), mixer, delta, kappa)
    assert (f_hat.delta, f_hat.kappa) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("loss_name", ["linear", "wealth"])
def test_on_a_simplex_the_derived_penalty_ignores_what_all_entries_share(loss_name, x64):
    loss, simplex, rng = LOSSES[loss_name], SETS["capped"], np.random.default_rng(0)

    def facts(x, target):
        f_hat = extend_for_round(loss, target, Mixer(simplex), None, None)
        inside = simplex.project(x)
        changed = f_hat.loss(inside, target) - loss(inside, target)
        penalised = f_hat.loss(x, target) + f_hat.kappa * jnp.linalg.norm(x - inside)
        gains = penalised - loss(inside, target), f_hat(x, target) - f_hat(inside, target)
        return f_hat.kappa, changed, jnp.stack(gains)

    points = 0.25 + rng.normal(size=(300, 4)) * np.geomspace(0.01, 10, 300)[:, None]
    kappas, changes, gains = quick_jit(jax.vmap(facts))(points, rng.uniform(0.99, 1.01, (300, 4)))
    assert np.max(kappas) < 0.021 and np.abs(changes).max() < 1e-12 and np.min(gains) > -1e-10


def test_a_subclass_keeps_its_own_bound_as_its_penalty_on_a_simplex():
    class Bounded(losses.Linear):
        def gradient_bound(self, target, decision_set):
            return 7.0

    assert extend_for_round(Bounded(), jnp.zeros(4), Mixer(SETS["simplex"]), None, None).kappa == 7


def test_a_penalty_known_to_be_zero_leaves_only_the_prox():
    f_hat = Extension(losses.Huber(1.0), SETS["box"], delta=1.0, kappa=None)
    assert f_hat.gradient([9.0, 1.0, 0.0, -1.0], np.zeros(4)).tolist() == [1, 0.5, 0, -0.5]
    assert "while" not in str(jax.make_jaxpr(f_hat.gradient)(np.zeros(4), np.zeros(4)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jboost.extend(losses.Linear(), SETS["box"], 0, 1), "delta must be positive"),
        (lambda: jboost.extend(losses.Linear(), SETS["box"], 1, -1), "kappa"),
        (lambda: jboost.extend(abs, SETS["box"], 1, 1), "loss"),
        (lambda: jboost.extend(losses.Linear(), (0, 1), 1, 1), "decision_set"),
        (lambda: jboost.extend(losses.Linear(), SETS["box"], 1, 1)(0.0, 0.0), "x must have shape"),
        (lambda: check_delta("auto"), "delta must be None, 'theorem' or a number"),
        (lambda: check_kappa(np.nan), "kappa"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


class Distance(losses.Loss):
    """`Absolute`, as a user would write it."""

    def __call__(self, action, target):
        return jnp.sum(jnp.abs(action - target))

    def envelope_gradient(self, x, target, delta):
        return jnp.clip((x - target) / delta, -1, 1)


class Bowl(losses.Loss):
    """`Squared`, with a curvature that is a setting."""

    scale: float
    is_quadratic = True

    def __call__(self, action, target):
        return self.scale * jnp.sum((action - target) ** 2)

    @property
    def hessian_bound(self):
        return 2 * self.scale


@pytest.mark.parametrize(("own", "built_in"), [(Distance(), "absolute"), (Bowl(1.0), "squared")])
def test_what_a_users_loss_says_of_itself_gives_it_a_closed_form(own, built_in):
    f_hat, twin = (jboost.extend(f, SETS["interval"], 0.5, 2.0) for f in (own, LOSSES[built_in]))
    assert "while" not in str(jax.make_jaxpr(f_hat.gradient)(0.0, 1.0))
    for x in (-3.0, 0.9, 2.4):
        assert f_hat.gradient(x, 1.0) == pytest.approx(twin.gradient(x, 1.0))


def test_a_users_set_that_names_its_plane_needs_no_penalty_for_a_common_cost():
    class Diagonal(sets.ConvexSet):
        center, diameter = np.zeros(2), 8**0.5

        def project(self, x):
            return jnp.clip(self.parallel_part(x), -1, 1)

        def parallel_part(self, vector):
            return jnp.full(2, jnp.mean(vector))

    f_hat = extend_for_round(losses.Linear(), jnp.array([9.0, -7.0]), Mixer(Diagonal()), 1.0, None)
    assert f_hat.kappa == pytest.approx(2**0.5)


def test_fields_with_everyday_names_tell_the_solver_nothing():
    class Fined(losses.Loss):
        penalty: float
        curvature: float
        quadratic: float
        prox: float
        gradient: float

        def __call__(self, action, target):
            return self.penalty * jnp.abs(action - target)

    f_hat = extend_for_round(Fined(3.0, 0, 1, 1, 1), 1.0, Mixer(SETS["interval"]), 0.1, None)
    assert f_hat.gradient(1.1, 1.0) == pytest.approx(1.0, rel=1e-3)


@pytest.mark.parametrize(
    ("set_name", "loss_name"),
    [("simplex", "wealth"), ("box", "pinball"), ("l2", "poisson"), ("capped", "logistic")],
)
def test_an_accelerator_gets_the_same_gradients_with_no_loop_or_branch(
    set_name, loss_name, monkeypatch
):
    loss, decision_set, rng = LOSSES[loss_name], SETS[set_name], np.random.default_rng(0)
    points = np.stack([draw_point(set_name, 10 ** rng.uniform(-2, 0), rng) for _ in range(200)])
    targets = np.stack([draw_target(loss_name, decision_set, rng) for _ in points])

    def gradient(x, target):
        f_hat = extend_for_round(loss, target, Mixer(decision_set), None, None)
        # The plain class runs its solver to the tolerance.
        exact = Extension(f_hat.loss, decision_set, f_hat.delta, f_hat.kappa)
        return f_hat._solve(x, target).gradient, exact.gradient(x, target)

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    found, exact = quick_jit(jax.vmap(gradient))(points, targets)
    np.testing.assert_allclose(found, exact, atol=2e-3 * np.abs(exact).max())
    program = quick_jit(lambda *args: gradient(*args)[0]).lower(points[0], targets[0]).as_text()
    assert "stablehlo.while" not in program and "stablehlo.case" not in program


@pytest.mark.parametrize(("set_name", "loss_name"), [*SAMPLE, ("interval", "logistic")])
def test_no_implicit_promotion_of_types(set_name, loss_name):
    f_hat = jboost.extend(LOSSES[loss_name], SETS[set_name], 1.0, 1.0)
    x = np.asarray(SETS[set_name].center)
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(lambda f_hat: f_hat.gradient(x, x), f_hat).shape == x.shape


def test_off_a_kink_a_custom_loss_has_exact_derivatives_in_what_it_closes_over():
    def slope(scale, offset, x):
        loss = losses.Custom(lambda action, target: scale * (action - target) ** 2 + offset)
        return jboost.extend(loss, sets.Box(-3.0, 3.0), delta=1e-4, kappa=10.0).gradient(x, 0.1)

    points = np.linspace(-2, 2, 9)
    derivatives = quick_jit(jax.vmap(jax.grad(slope, (0, 1)), (None, None, 0)))(1.0, 0.0, points)
    np.testing.assert_allclose(derivatives, [2 * (points - 0.1), 0 * points], atol=5e-3)
