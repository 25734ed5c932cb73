"""How a check runs a part's code and words a failure."""

import contextlib
from collections.abc import Callable, Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jboost._core.types import ArrayLike, PyTree
from jboost.sets import ConvexSet

SAMPLES = 256


class CheckError(AssertionError):
    """A set, loss or learner breaks a rule that the boosters rely on."""


class Report:
    """Raises at the first broken rule, naming the part."""

    def __init__(self, part: object, kind: type, public_name: str) -> None:
        self._name = type(part).__name__
        self.require(isinstance(part, kind), f"it must be an instance of a {public_name} subclass")
        for path, leaf in jax.tree.leaves_with_path(part):
            self.require(
                isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float),
                f"its field {jax.tree_util.keystr(path)[1:]} is not a number or an array, so it "
                "must be declared with jboost.static()",
            )

    def require(self, holds: ArrayLike, fault: str, **examples: ArrayLike) -> None:
        """`holds` is one flag, or one per sample; the first failing sample is quoted."""
        holds = np.asarray(holds)
        if holds.all():
            return
        index = np.argmin(holds) if holds.ndim else ()
        with np.printoptions(precision=5, threshold=12):
            shown = ", ".join(
                f"{key} = {np.asarray(rows)[index]}" for key, rows in examples.items()
            )
        raise CheckError(f"{self._name}: {fault}" + (f" ({shown})" if shown else ""))

    @contextlib.contextmanager
    def asserting(self, fault: str) -> Iterator[None]:
        """Words the failure of one of chex's assertions, whose own account is the cause."""
        try:
            yield
        except AssertionError as error:
            raise CheckError(f"{self._name}: {fault}") from error

    def require_shape(self, method: str, result: ArrayLike, shape: tuple[int, ...]) -> None:
        with self.asserting(f"{method} must return the shape {shape}, got {jnp.shape(result)}"):
            chex.assert_shape(jnp.asarray(result), shape)

    def run(self, what: str, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """Runs a part's code under `jit`, with the part's settings traced as a booster has them."""
        try:
            return jax.device_get(jax.jit(function)(*args))
        except CheckError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise CheckError(f"{self._name}: {what} fails under jit and vmap: {cause}") from error


def around(decision_set: ConvexSet, rng: np.random.Generator, farthest: float) -> np.ndarray:
    """Points from very near the centre to `farthest` diameters away."""
    center = np.asarray(decision_set.center, float)
    offsets = rng.normal(size=(SAMPLES, *center.shape))
    distances = (float(decision_set.diameter) or 1) * np.geomspace(0.01, farthest, SAMPLES)
    offsets = (offsets.T * rng.permutation(distances) / lengths(offsets)).T
    return (center + offsets).astype(jnp.result_type(float))


def slack_for(decision_set: ConvexSet) -> float:
    """A distance that rounding may account for."""
    rounding = 100 * jnp.finfo(float).eps * np.linalg.norm(np.ravel(decision_set.center))
    return float(1e-4 * decision_set.diameter + rounding + 1e-30)


def lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(rows, rows))


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (np.asarray(left, float) * right).reshape(len(left), -1).sum(axis=1)


def all_finite(rows: np.ndarray) -> np.ndarray:
    return np.isfinite(rows).reshape(len(rows), -1).all(axis=1)
