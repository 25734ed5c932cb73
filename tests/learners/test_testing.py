import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboost
from jboost import learners, losses, sets, testing
from tests.geometry.cases import LOSSES, SETS, draw_target


@pytest.mark.parametrize("name", SETS)
def test_built_in_sets_pass(name):
    testing.check_set(SETS[name])


@pytest.mark.parametrize("name", LOSSES)
def test_built_in_losses_pass(name):
    target = draw_target(name, SETS["box"], np.random.default_rng(0))
    testing.check_loss(LOSSES[name], SETS["box"], target)


LEARNERS = [
    learners.AdaptiveTrees(depth=2, window=16, candidates=2),
    learners.Hedge(lambda context: jnp.array([[1.0, -3.0], [2.0, 0.0], [1.0, 0.0]])),
    learners.MLP(width=2),
    learners.RandomTrees(depth=2),
    learners.Ridge(),
    learners.Stumps(),
    learners.Weakened(learners.RandomTrees(depth=1), 0.5),
]


@pytest.mark.parametrize("learner", LEARNERS, ids=lambda learner: type(learner).__name__)
@pytest.mark.slow
def test_built_in_learners_pass(learner):
    testing.check_learner(learner)


class Disc(sets.ConvexSet):
    """A unit disc, with one fault at most."""

    fault: str = "none"

    @property
    def center(self):
        return jnp.full(2, 3.0 if self.fault == "center" else 0.0)

    @property
    def diameter(self):
        return 1.0 if self.fault == "diameter" else 2.0

    def project(self, x):
        length = jnp.sqrt(jnp.maximum(jnp.sum(x**2), 1))
        faults = {
            "radial": lambda: x / jnp.maximum(jnp.sum(jnp.abs(x)), 1),
            "shrinks": lambda: x / (1 + length),
            "derivative": lambda: x / jnp.maximum(jnp.linalg.norm(x), 1),
            "branches": lambda: x if length <= 1 else x / length,
            "shape": lambda: x[:1],
        }
        return faults.get(self.fault, lambda: x / length)()

    def parallel_part(self, vector):
        return vector - jnp.mean(vector) if self.fault == "plane" else vector

    def minimize_linear(self, gradient):
        return super().minimize_linear(-gradient if self.fault == "maximises" else gradient)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("center", "center is not in the set"),
        ("diameter", "diameter is 1, but two points of the set are 2 apart"),
        ("radial", "not give the nearest point"),
        ("shrinks", "moves its own result"),
        ("derivative", "derivative of project is not finite"),
        ("branches", "project fails under jit and vmap: TracerBoolConversionError"),
        ("shape", r"must return center's shape \(2,\)"),
        ("plane", "parallel_part drops a direction"),
        ("maximises", "minimize_linear does not minimise"),
    ],
)
def test_a_broken_set_fails(fault, message):
    with pytest.raises(testing.CheckError, match=f"Disc: .*{message}"):
        testing.check_set(Disc(fault))


class TooFlat(losses.Squared):
    hessian_bound = 1.0


class NotQuadratic(losses.Logistic):
    is_quadratic = True


class WrongProx(losses.Absolute):
    def envelope_gradient(self, x, target, delta):
        return jnp.sign(x - target)


class Understated(losses.Squared):
    def gradient_bound(self, target, decision_set):
        return 0.1


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (losses.Custom(lambda x, y: jnp.minimum((x - y) ** 2, 0.01)), "not convex on the set"),
        (losses.Custom(lambda x, y: -jnp.log(x + y)), "not finite outside the set"),
        (losses.Custom(lambda x, y: x * jax.lax.stop_gradient(x)), "its gradient is wrong"),
        (losses.Custom(lambda x, y: jnp.sqrt((x - 0.5) ** 2)), "gradient is not finite"),
        (losses.Custom(lambda x, y: jnp.stack([x, y])), "must return one number"),
        (TooFlat(), "hessian_bound is 1, but"),
        (NotQuadratic(), "is_quadratic is set"),
        (WrongProx(), "does not give the prox"),
        (Understated(), "gradient_bound gives 0.1"),
        (lambda x, y: x, "must be an instance of a jboost.losses.Loss"),
    ],
)
def test_a_broken_loss_fails(loss, message):
    with pytest.raises(testing.CheckError, match=message):
        testing.check_loss(loss, sets.Box(0.0, 1.0), 0.3)


class Descent(learners.WeakLearner):
    """Projected gradient descent on a constant action, with one fault at most."""

    fault: str = "none"

    def init(self, key, context, decision_set):
        return {"action": decision_set.center, "rounds": jnp.int32(0)}

    def predict(self, state, context, decision_set):
        shifts = {"contexts": 0 * context[0], "shape": jnp.zeros(1)}
        return state["action"] + shifts.get(self.fault, 0)

    def update(self, state, context, gradient, decision_set):
        steps = {"ascends": -gradient, "idle": 0, "normalises": gradient / jnp.abs(gradient)}
        action = state["action"] - 0.1 * steps.get(self.fault, gradient)
        if self.fault == "forgets":
            return None
        return {
            "action": action if self.fault == "escapes" else decision_set.project(action),
            "rounds": state["rounds"] + (1.0 if self.fault == "type" else 1),
        }


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("ascends", "does not learn"),
        ("idle", "does not learn"),
        ("escapes", "leaves the set"),
        ("normalises", "not finite with gradients of 0"),
        ("contexts", "not finite with missing"),
        ("shape", r"shape \(\), got \(1,\)"),
        ("forgets", "must return a state like init's"),
        ("type", r"changes state\['rounds'\] from int32\[\] to float"),
    ],
)
def test_a_broken_learner_fails(fault, message):
    with pytest.raises(testing.CheckError, match=f"Descent: .*{message}"):
        testing.check_learner(Descent(fault), sets.Box(0.0, 1.0))


def test_the_sound_examples_pass():
    testing.check_set(Disc())
    testing.check_learner(Descent(), Disc())
    testing.check_learner(Descent("contexts"), sets.Box(0.0, 1.0), messy_contexts=False)


def test_a_function_field_must_be_static():
    class Wrapped(losses.Loss):
        fn: object

        def __call__(self, action, target):
            return self.fn(action - target)

    with pytest.raises(jboost.testing.CheckError, match=r"field fn .* jboost\.static"):
        testing.check_loss(Wrapped(jnp.abs), sets.Box(0.0, 1.0), 0.3)
