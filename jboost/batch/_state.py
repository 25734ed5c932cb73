"""A fitted batch booster, and the record of its stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jboost._core.precision import AlgorithmState
from jboost._core.stored import stored_as
from jboost._core.struct import static
from jboost._core.types import PyTree
from jboost.extension import Gauge


@stored_as("batch.Stage")
class Stage(NamedTuple):
    """What one stage leaves behind. A state holds N of them, stacked."""

    hypothesis: PyTree
    step_size: jax.Array
    gap: jax.Array
    train_loss: jax.Array
    validation_loss: jax.Array  # 0 when there is no validation set


@stored_as("batch.BatchState")
class BatchState(AlgorithmState):
    """All that a `BatchBooster` has learnt. Only what is documented is part of the interface.

    Each history has one entry per stage. After an early stop, step sizes and gaps are 0 and the
    losses keep their last value.

    Attributes:
        num_stages: How many stages `predict` uses: the best number if fitting stopped early.
        stages_run: How many stages were fitted.
        skipped: How many rows were left out, under `jit`, for a bad target or weight.
    """

    start: jax.Array
    typical_step: jax.Array
    stages: Stage
    num_stages: jax.Array
    stages_run: jax.Array
    skipped: jax.Array
    validated: bool = static()
    context_shape: tuple[int, ...] = static()
    gauge: Gauge | None = None  # read once, since the meaning of a mix depends on it
    may_regress: bool = static(default=False)
    constant: jax.Array | None = None  # the best constant action, if `start` does not stand for it

    @property
    def step_sizes(self) -> jax.Array:
        """η₁ … η_N."""
        return self.stages.step_size

    @property
    def gaps(self) -> jax.Array:
        """The Frank-Wolfe gap before each step: E ∇f̂(hⁱ⁻¹)·(hⁱ⁻¹ − μ − (Wⁱ − μ)/γ).

        If the optimiser has the edge γ, no mixture of its class has a mean f̂ lower by more.
        """
        return self.stages.gap

    @property
    def train_losses(self) -> jax.Array:
        """The weighted mean loss of the predictions after each stage.

        Under a linear loss on a set whose `minimizer_is_costly`, all but the last are estimates:
        each row plays the best of 128 corners. So are the validation losses.
        """
        return self._held(self.stages.train_loss)

    @property
    def validation_losses(self) -> jax.Array | None:
        """The same on the validation set, or `None` if there was none."""
        return self._held(self.stages.validation_loss) if self.validated else None

    def _held(self, losses: jax.Array) -> jax.Array:
        last = jnp.maximum(self.stages_run - 1, 0)[..., None]
        stages = jnp.broadcast_to(jnp.arange(losses.shape[-1]), losses.shape)
        return jnp.take_along_axis(jnp.asarray(losses), jnp.minimum(stages, last), axis=-1)


def with_room_for(state: BatchState, total: int) -> BatchState:
    """Drops the stages that `predict` does not use, and leaves room for `total` in all."""

    def resize(part: jax.Array) -> jax.Array:
        part = jnp.concatenate([part, jnp.zeros((total - len(part), *part.shape[1:]), part.dtype)])
        kept = (jnp.arange(total) < state.num_stages).reshape(-1, *[1] * (part.ndim - 1))
        return jnp.where(kept, part, jnp.zeros_like(part))

    return state.replace(stages=jax.tree.map(resize, state.stages), stages_run=state.num_stages)
