"""The check of an environment."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import PyTree
from jboost.sets import ConvexSet
from jboost.simulate import environment as _environment
from jboost.simulate.environment import Environment, Scene
from jboost.testing._report import SAMPLES, Report, all_finite, around


def check_environment(environment: Environment, decision_set: ConvexSet, *, seed: int = 0) -> None:
    """Checks an environment by playing random actions from a set in it.

    `init` and `step` must return the right things under `jit` and `vmap`, keep the shapes of the
    state and the context, give a finite state, and draw at random from their key alone.

    Args:
        environment: The environment.
        decision_set: The set that its actions come from. For a bandit, pass `Simplex(num_arms)`.
        seed: Draws the actions and the keys.

    Raises:
        CheckError: At the first rule that is broken.

    Example:
        >>> import jboost
        >>> class Tank(jboost.Environment):
        ...     leak: float
        ...     def init(self, key):
        ...         return 0.0, [0.0]
        ...     def step(self, level, key, inflow):
        ...         left = (1 - self.leak) * level
        ...         return left + inflow, 1 - left, [left + inflow]
        >>> jboost.testing.check_environment(Tank(0.3), jboost.sets.Box(0.0, 1.0))
    """
    report = Report(environment, Environment, "jboost.Environment")
    checks.instance("decision_set", decision_set, ConvexSet, "jboost.sets.ConvexSet")
    points = around(decision_set, np.random.default_rng(seed), farthest=2)

    def play() -> PyTree:  # a new function each time, so that the environment's code runs again
        arguments = environment, decision_set, jax.random.key(seed), points
        return report.run("init or step", lambda *given: _play(*given), *arguments)

    first, second = play(), play()
    rounds, (states, targets, reports) = np.arange(SAMPLES), first
    for leaf in jax.tree.leaves(states):
        report.require(all_finite(leaf), "step gives a state that is not finite", round=rounds)
    # A missing target is allowed, as in any stream, but not in every round.
    finite = np.all([all_finite(leaf) for leaf in jax.tree.leaves(targets)], axis=0)
    report.require(finite.any(), "step never gives a finite target")
    for name, values in reports.items():
        fault = f"step reports a {name!r} that is not finite"
        report.require(all_finite(values) | ~finite, fault, round=rounds)
    with report.asserting(
        "the same key and actions give different results: init and step must draw from their key, "
        "and keep nothing outside the state"
    ):
        chex.assert_trees_all_equal(first, second)


def _play(
    environment: Environment, decision_set: ConvexSet, key: jax.Array, points: jax.Array
) -> PyTree:
    def step(scene: Scene, row: tuple[jax.Array, jax.Array]) -> tuple[Scene, PyTree]:
        scene, target, reports = _environment.answer(environment, scene, *row)
        reals = [x for x in jax.tree.leaves(scene.state) if jnp.issubdtype(x.dtype, jnp.floating)]
        return scene, (reals, target, reports)

    def episode(key: jax.Array) -> PyTree:
        keys, actions = jax.random.split(key, SAMPLES + 1), jax.vmap(decision_set.project)(points)
        scene = _environment.begin(environment, keys[-1])
        later = jax.eval_shape(step, scene, (keys[0], actions[0]))[0]
        return jax.lax.scan(step, _environment.typed_like(scene, later), (keys[:-1], actions))[1]

    return jax.tree.map(lambda leaf: leaf[0], jax.vmap(episode)(jax.random.split(key)))
