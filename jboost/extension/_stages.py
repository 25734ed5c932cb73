"""What a booster shows of its stages."""

from typing import NamedTuple

import jax


class Stages(NamedTuple):
    """A booster's N stages for one context. Each field has the shape (N, *action)."""

    actions: jax.Array
    """What the first i learners would play, for i = 1 … N. The last is the booster's action."""
    weak_actions: jax.Array
    """W¹ … W^N, which lie in the booster's `learner_set`."""
