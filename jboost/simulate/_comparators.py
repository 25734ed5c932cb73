"""What regret is measured against: fixed actions, and functions from a context to an action."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.struct import Struct, static
from jboost._core.types import Algorithm, ArrayLike, PyTree, Target
from jboost._kernels.loop import Row
from jboost.losses import ArrayLoss, Loss
from jboost.memory import windows_of
from jboost.run import rounds
from jboost.sets import Simplex
from jboost.simulate._feed import over_many
from jboost.simulate._streams import as_pytree
from jboost.today import filled, read_sets


class Comparators(Struct):
    policies: tuple[PyTree, ...]
    loss: Loss | None  # for a baseline that has none, that of another algorithm in the grid
    memory: int | None = static(default=None)  # if the loss takes so many actions

    @classmethod
    def checked(
        cls, given: Iterable[Any], algorithm: Algorithm, center: ArrayLike, scored: Algorithm
    ) -> "Comparators":
        """`scored` is an algorithm of the grid that has a loss, if any has."""

        def check(one: Any) -> PyTree:
            if callable(one):
                return as_pytree(one)
            is_scalar = center is None or not jnp.ndim(center)
            if isinstance(one, numbers.Integral) and (rounds.is_bandit(algorithm) or not is_scalar):
                last_arm = None if is_scalar else jnp.size(center) - 1
                return checks.integer("a comparator's arm", one, 0, last_arm)
            return checks.real("a comparator's action", one, scalar=False)

        owner = algorithm if hasattr(algorithm, "loss") or scored is None else scored
        loss = None if owner is algorithm else owner.loss
        has_windows = rounds.has_memory(owner) and not isinstance(owner.loss, ArrayLoss)
        return cls(tuple(map(check, given)), loss, owner.memory if has_windows else None)

    def first_actions(self, algorithm: Algorithm, center: ArrayLike) -> jax.Array | None:
        """With a memory, their actions before the first round: (H − 1, K, *action)."""
        if not self.policies or (self.memory or 1) == 1:
            return None
        center = algorithm.decision_set.center if center is None else center
        return jnp.broadcast_to(center, (self.memory - 1, len(self.policies), *center.shape))  # type: ignore[operator]

    def played(
        self, algorithm: Algorithm, rows: Row, shape: tuple[int, ...], before: jax.Array | None
    ) -> tuple[jax.Array, Target]:
        """What the loss takes in each row: the actions, (rows, K, *shape), and the target.

        They keep to a booster's limits. Under a loss with memory they are (rows, K, H, *shape).
        """

        def play(row: Row) -> jax.Array:
            actions, own = (
                self._actions(row.context, shape),
                getattr(algorithm, "decision_set", None),
            )
            if rounds.is_bandit(algorithm) or (row.mask is None and row.within is None):
                return actions
            own = Simplex(shape[0]) if own is None and row.mask is not None else own
            return jax.vmap(read_sets(own, row.within, row.mask, ()).project)(actions)  # type: ignore[union-attr]

        actions = over_many(play, Row(rows.context, None, None, rows.mask, within=rows.within))
        targets, masks = rows.target, None if rounds.is_bandit(algorithm) else rows.mask
        if self.memory is not None:
            actions = actions if before is None else jnp.concatenate([before, actions])
            actions = windows_of(actions, self.memory).swapaxes(1, 2)
        if masks is not None:
            # A loss with memory may read the target of a coordinate that was masked a round ago.
            masks = masks if before is None else jnp.zeros_like(masks)
            loss = getattr(algorithm, "loss", self.loss)
            targets = jax.vmap(lambda *row: filled(loss, *row))(targets, masks)
        return actions, targets

    def _actions(self, context: PyTree, shape: tuple[int, ...]) -> jax.Array:
        """Each comparator's action, (K, *shape)."""

        def play(policy: PyTree) -> jax.Array:
            action = jnp.asarray(policy(context) if callable(policy) else policy)
            if shape and not action.ndim and jnp.issubdtype(action.dtype, jnp.integer):
                chosen = jax.nn.one_hot(action, math.prod(shape)).reshape(shape)
                action = jnp.where(chosen.any(), chosen, jnp.nan)  # there may be no such arm
            return checks.floats("a comparator's action", action, shape)

        return jnp.stack(list(map(play, self.policies)))

    def losses(
        self, algorithm: Algorithm, rows: Row, shape: tuple[int, ...], before: jax.Array | None
    ) -> tuple[jax.Array | None, jax.Array | None]:
        """Each comparator's loss in each row, (rows, K), and the `before` of the next rows."""
        if not self.policies:
            return None, None
        if rounds.is_bandit(algorithm) and shape and jnp.ndim(rows.target) == 1:
            raise ValueError("comparators need the cost of every arm, but step gives only one")
        score = jax.vmap(self.scorer(algorithm), (0, None))
        actions, targets = self.played(algorithm, rows, shape, before)
        if before is not None:
            before = actions[jnp.sum(rows.is_real) - 1, :, 1:].swapaxes(0, 1)
        return over_many(lambda row: score(*row), (actions, targets)), before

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
