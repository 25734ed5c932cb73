"""Judges each term of a prediction by what it said when the row was played, some rows ago.

The level and the leaves follow the last rows learnt, and so seem to foretell the next. But where
the targets run in cycles, or are correlated for less than the delay, they make a poor forecast.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jboost._core.stored import stored_as
from jboost._core.struct import select
from jboost._kernels.splits import SplitTable
from jboost.learners._adaptive.shrinkage import Evidence, Parts, Trial
from jboost.learners._adaptive.window import Window

_SNAPSHOTS = 32  # a longer delay is covered in wider steps
_NEVER = 2.0**30  # the age of a snapshot that was not taken
_UNDONE_ROWS, _UNDONE_TREES = 64, 32  # the last of each, whose steps are taken out of the leaves


@stored_as("learners.Lateness")
class Lateness(NamedTuple):
    """Earlier levels, and the evidence for each part of a late prediction."""

    levels: jax.Array  # (snapshots, 2, action size): the base and the carryover
    ages: jax.Array  # (snapshots,): the rows that have been learnt since each
    sums: jax.Array  # (4, 3): for each of the `Parts`, its `Evidence` and its recent surprises

    @classmethod
    def empty(cls, size: int) -> Self:
        ages = jnp.full(_SNAPSHOTS, _NEVER, float)
        return cls(jnp.zeros((_SNAPSHOTS, 2, size)), ages, jnp.zeros((4, 3)))

    def noting(self, said: Parts, live: jax.Array, delay: int) -> "Lateness":
        """Replaces the oldest snapshot by the level of now, unless there is a recent one."""
        is_due = live.any() & (jnp.min(self.ages) >= -(-delay // (_SNAPSHOTS - 2)))
        replaced = is_due & (jnp.arange(_SNAPSHOTS) == jnp.argmax(self.ages))
        levels = jnp.where(replaced[:, None, None], jnp.stack(said[:2])[None], self.levels)
        return self._replace(levels=levels, ages=jnp.where(replaced, 0, self.ages))

    def when_played(self, live: jax.Array, delay: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For each of B rows, the base and the carryover that played it, and the rows since."""
        least = delay + 1 - jnp.cumsum(live, dtype=float)
        ages = jnp.where(self.ages[None] >= least[:, None], self.ages[None], _NEVER)
        levels = self.levels[jnp.argmin(ages, axis=1)]
        return levels[:, 0], levels[:, 1], jnp.min(ages, axis=1)

    def observe(
        self,
        claims: Parts,
        shares: Parts,
        trial: Trial,
        kept: jax.Array,
        live: jax.Array,
        delay: int,
    ) -> tuple["Lateness", jax.Array]:
        """Takes in what B rows' predictions claimed. Also returns the three new shares.

        The errors of forecasts that overlap are correlated, so the variance of each slope is
        Newey and West's, with weights that fade over the delay.
        """
        count = jnp.sum(live, dtype=float)
        is_known = self.when_played(live, delay)[2] < _NEVER
        trial = trial._replace(weights=jnp.where(is_known, trial.weights, 0))
        residuals, echoes = (
            trial.outcomes - claims.total(shares),
            self.sums[3] * jnp.exp(-count / delay),
        )
        evidence, surprises = jax.vmap(Evidence.observe, (0, 0, 0, None, None, None, 0))(
            Evidence(*self.sums[:3]),
            jnp.stack(claims),
            jnp.stack(shares),
            residuals,
            trial,
            kept,
            echoes,
        )
        sums = select(live.any(), jnp.stack([*evidence, echoes + surprises]), self.sums)
        return Lateness(self.levels, jnp.minimum(self.ages + count, _NEVER), sums), evidence.share


def learnt_since(
    gaps: jax.Array,
    slots: jax.Array,
    sizes: jax.Array,
    splits: SplitTable,
    window: Window,
    delay: int,
) -> jax.Array:
    """About how far the leaves of B rows have stepped in the last `gaps` rows.

    That is far if a feature, such as the time, changes slowly, since those rows shared its leaves.
    `slots` and `sizes` are the rows' leaves and step sizes, in every tree.
    """
    ages = jnp.arange(min(delay, _UNDONE_ROWS, len(window.table)), dtype=jnp.int32)
    recent, first = window.read(ages), max(slots.shape[1] - _UNDONE_TREES, 0)
    theirs = SplitTable(splits.table[..., first:]).slots(recent.contexts)
    meet = slots[:, None, first:] == theirs[None] + (first << len(splits.table))
    steps = jnp.mean(jnp.where(meet, sizes[:, None, first:, 0], 0), axis=2)
    counted = ages[None].astype(float) < jnp.minimum(gaps, window.ring.filled)[:, None]
    return jnp.matmul(jnp.where(counted, steps, 0), recent.applied, precision="highest")
