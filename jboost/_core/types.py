"""Names for the kinds of value that a type checker cannot follow through JAX."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

Scalar: TypeAlias = Any  # one real number: a float, or an array or a tracer of shape ()
ArrayLike: TypeAlias = Any  # numbers as a user gives them: an array, nested lists or one number
Setting: TypeAlias = Any  # a real setting that may also be given by name, or left as `None`
PyTree: TypeAlias = Any  # arrays in containers that JAX can flatten
State: TypeAlias = Any  # the pytree in which an algorithm or a learner keeps what it has learnt
Target: TypeAlias = Any  # the pytree that a loss takes beside the action
Algorithm: TypeAlias = Any  # a pytree with the public methods of a booster or a bandit
Hypotheses: TypeAlias = Callable[[Any], ArrayLike] | Sequence[Callable[[Any], ArrayLike]]
Node: TypeAlias = Any  # a value as the manifest of a checkpoint holds it
Jaxpr: TypeAlias = Any  # a traced program with its constants, whose class differs between releases
