"""How a contextual bandit turns what it has learnt into the probability of each arm."""

import abc

import jax
import jax.numpy as jnp

from jboost._core import checks
from jboost._core.stored import stored_as
from jboost._core.struct import Struct
from jboost._core.types import Scalar, Setting
from jboost.bandit._booster import check_explore
from jboost.bandit._decision import uniform
from jboost.bandit._estimates import ESTIMATES

# XLA may compute an estimate twice and round it differently, so it need not equal its own minimum.
_TIE = 1e-6


class Exploration(Struct, abc.ABC):
    """A rule from estimated costs to probabilities. A subclass gives `probabilities`.

    Annotated fields are the rule's settings, as in `jboost.Struct`.

    Example:
        >>> import jax, jboost
        >>> class Softmax(jboost.bandit.Exploration):
        ...     temperature: float = 0.05
        ...     def probabilities(self, estimates, allowed, rounds):
        ...         return jax.nn.softmax(-estimates / self.temperature, where=allowed)
        >>> bandit = jboost.ContextualBandit(num_arms=3, exploration=Softmax())
    """

    @abc.abstractmethod
    def probabilities(
        self, estimates: jax.Array, allowed: jax.Array, rounds: jax.Array
    ) -> jax.Array:
        """Returns a distribution over the allowed arms, shape (arms,).

        Args:
            estimates: Each arm's estimated cost, rescaled so that the usual costs lie in [0, 1],
                and then lowered by the baseline's doubt about it.
            allowed: Booleans, of which at least one is true.
            rounds: How many costs have been learnt, as a float.
        """


@stored_as("bandit.InverseGap")
class InverseGap(Exploration):
    """Inverse-gap weighting, as in Foster and Rakhlin's SquareCB. It needs no horizon.

    With k arms allowed and t costs learnt, an arm whose estimate is `gap` above the lowest has
    probability 1/(k + greed·k·√(t + 1)·gap). The best arms share the rest.

    Attributes:
        greed: Lower values explore more.

    Example:
        >>> import jax.numpy as jnp, jboost
        >>> rule = jboost.bandit.InverseGap(greed=2.0)
        >>> rule.probabilities(jnp.array([0.25, 0.75]), jnp.array([True, True]), 8.0).tolist()
        [0.875, 0.125]
    """

    greed: Scalar = 30.0

    def __post_init__(self) -> None:
        self._set(greed=checks.positive("greed", self.greed))

    def probabilities(
        self, estimates: jax.Array, allowed: jax.Array, rounds: jax.Array
    ) -> jax.Array:
        gaps, best = _gaps(estimates, allowed)
        odds = jnp.sum(allowed, dtype=float) * (1 + self.greed * gaps * jnp.sqrt(rounds + 1))
        others = jnp.where(allowed & (best == 0), 1 / odds, 0)
        return others + best * (1 - jnp.sum(others))


@stored_as("bandit.EpsilonGreedy")
class EpsilonGreedy(Exploration):
    """Plays a random allowed arm with probability ε, and otherwise the best.

    Every allowed arm keeps a probability of at least ε/k, which suits a log that other policies
    will be evaluated on.

    Attributes:
        epsilon: ε in [0, 1].

    Example:
        >>> import jax.numpy as jnp, jboost
        >>> rule = jboost.bandit.EpsilonGreedy(0.5)
        >>> rule.probabilities(jnp.array([0.25, 0.75]), jnp.array([True, True]), 8.0).tolist()
        [0.75, 0.25]
    """

    epsilon: Scalar = 0.05

    def __post_init__(self) -> None:
        epsilon = checks.real("epsilon", self.epsilon, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))
        self._set(epsilon=epsilon)

    def probabilities(
        self, estimates: jax.Array, allowed: jax.Array, rounds: jax.Array
    ) -> jax.Array:
        return self.epsilon * uniform(allowed) + (1 - self.epsilon) * _gaps(estimates, allowed)[1]


@stored_as("bandit.PaperScheme")
class PaperScheme(Struct):
    """Makes a `ContextualBandit` run Algorithm 2 on the simplex, and estimate no costs.

    Attributes:
        explore: η in (0, 1], or `"theorem"`, as for `jboost.BanditBooster`.
        estimate: `"centred"` or `"printed"`, as for `jboost.BanditBooster`.

    Example:
        >>> import jboost
        >>> bandit = jboost.ContextualBandit(3, exploration=jboost.bandit.PaperScheme(0.2))
    """

    explore: Setting = 0.1
    estimate: str = "centred"

    def __post_init__(self) -> None:
        checks.one_of("estimate", self.estimate, ESTIMATES)
        self._set(explore=check_explore(self.explore))


_NAMED = {"inverse_gap": InverseGap, "epsilon_greedy": EpsilonGreedy, "paper": PaperScheme}


def check_exploration(exploration: object) -> Exploration | PaperScheme:
    if isinstance(exploration, Exploration | PaperScheme):
        return exploration
    if not isinstance(exploration, str):
        raise TypeError(
            "exploration must be a name or a rule, such as jboost.bandit.EpsilonGreedy(0.05), "
            f"got {exploration!r}"
        )
    return _NAMED[checks.one_of("exploration", exploration, _NAMED)]()  # type: ignore[return-value]


def _gaps(estimates: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far each allowed arm is above the lowest, and equal shares of 1 for the lowest."""
    lowest = jnp.min(jnp.where(allowed, estimates, jnp.inf))
    gaps = jnp.where(allowed, jnp.maximum(estimates - lowest, 0), 0)
    best = allowed & (gaps <= _TIE)
    return gaps, uniform(best)
