"""What regret is measured against: fixed actions, and functions from a context to an action."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.struct import Struct
from jboost._core.types import Algorithm, ArrayLike, PyTree, Target
from jboost._kernels.loop import Row
from jboost.losses import Loss
from jboost.run import rounds
from jboost.simulate._feed import over_many
from jboost.simulate._streams import as_pytree


class Comparators(Struct):
    policies: tuple[PyTree, ...]
    loss: Loss | None  # for a baseline that has none, that of another algorithm in the grid

    @classmethod
    def checked(
        cls, given: Iterable[Any], algorithm: Algorithm, center: ArrayLike, loss: Loss | None
    ) -> "Comparators":
        def check(one: Any) -> PyTree:
            if callable(one):
                return as_pytree(one)
            is_scalar = center is None or not jnp.ndim(center)
            if isinstance(one, numbers.Integral) and (rounds.is_bandit(algorithm) or not is_scalar):
                last_arm = None if is_scalar else jnp.size(center) - 1
                return checks.integer("a comparator's arm", one, 0, last_arm)
            return checks.real("a comparator's action", one, scalar=False)

        return cls(tuple(map(check, given)), None if hasattr(algorithm, "loss") else loss)

    def actions(self, context: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """Each comparator's action, (K, *shape)."""

        def play(policy: PyTree) -> jax.Array:
            action = jnp.asarray(policy(context) if callable(policy) else policy)
            if shape and not action.ndim and jnp.issubdtype(action.dtype, jnp.integer):
                chosen = jax.nn.one_hot(action, math.prod(shape)).reshape(shape)
                action = jnp.where(chosen.any(), chosen, jnp.nan)  # there may be no such arm
            return checks.floats("a comparator's action", action, shape)

        return jnp.stack(list(map(play, self.policies)))

    def losses(self, algorithm: Algorithm, rows: Row, shape: tuple[int, ...]) -> jax.Array | None:
        """Each comparator's loss in each row, (rows, K), for actions of this shape."""
        if not self.policies:
            return None
        if rounds.is_bandit(algorithm) and shape and jnp.ndim(rows.target) == 1:
            raise ValueError("comparators need the cost of every arm, but step gives only one")
        score = jax.vmap(self.scorer(algorithm), (0, None))
        return over_many(
            lambda row: score(self.actions(row[0], shape), row[1]), (rows.context, rows.target)
        )

    def scorer(self, algorithm: Algorithm) -> Callable[[jax.Array, Target], jax.Array]:
        """The loss of an action, as a pytree that holds no more than it depends on."""
        if rounds.is_bandit(algorithm):
            return jax.tree_util.Partial(rounds.cost_of)
        loss = getattr(algorithm, "loss", self.loss)
        if not callable(loss):
            raise TypeError(f"comparators need a loss, and {type(algorithm).__name__} has none")
        if isinstance(loss, Loss):
            return jax.tree_util.Partial(screened_loss, loss)
        return jax.tree_util.Partial(_own_loss, algorithm)


def screened_loss(loss: Loss, action: jax.Array, target: Target) -> jax.Array:
    return loss(action, loss.screen_target(target, action.shape)[0])


def _own_loss(algorithm: Algorithm, action: jax.Array, target: Target) -> jax.Array:
    return algorithm.loss(action, rounds.screen(target)[0])
