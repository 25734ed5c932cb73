"""A bandit for a service: dicts go in, and a ticket ties each choice to its cost."""

import math
import numbers
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from river import base

from jboost._core import checks
from jboost._core.types import PyTree
from jboost._estimators.online.guards import exclusive
from jboost._estimators.online.resident import Resident, Step
from jboost._estimators.settings import check_seed, check_weights
from jboost._estimators.tables import values
from jboost._estimators.tables.allotment import room_for
from jboost._estimators.tables.dicts import DictReader
from jboost._estimators.tables.frame_rows import dicts_of, is_frame
from jboost._estimators.tables.places import FLAG, Cells, Places, cells_of
from jboost.bandit import CandidateBandit, ContextualState, Decision
from jboost.checkpoint import check_storable
from jboost.river._base import Cloneable
from jboost.river._tickets import Tickets

_MOST_DEFAULT_PLACES = 256
_FEWEST_PADDED = 8  # candidates; each power of 2 above it is a compilation
_ONLY_CANDIDATE = Decision(0, [1.0], [1.0])  # type: ignore[arg-type]


class Choice(NamedTuple):
    """What `BanditService.choose` returns."""

    arm: Any
    """The arm to play: one of those given, its key if they have names, or its row as a dict."""
    probability: float
    """The probability that it had of being chosen. Log it for off-policy evaluation."""
    ticket: str
    """What `learn` takes with the cost."""


class BanditService(Cloneable, base.Base):
    """Chooses among arms that are names or dicts, and learns their costs whenever they arrive.

    It holds a `CandidateBandit`, its state, its random key and the open tickets, and
    `jboost.save` saves them all. Threads may share it.

    Args:
        bandit: The settings, such as the cost range. `None` is `CandidateBandit()`.
        max_features: How many features can be in use at once. Each arm's name and each value of a
            category counts as one, and a time as four. The rarest are left out. `None` makes room
            for twice those of the first request, from 64 to 256.
        max_open_tickets: How many choices may wait for their costs. Past that the oldest expires.
        seed: `None` is seed 0.

    Example:
        >>> from jboost.river import BanditService
        >>> service = BanditService(max_features=4)
        >>> for _ in range(20):
        ...     arm, probability, ticket = service.choose({"sky": "grey"}, ["ice cream", "soup"])
        ...     service.learn(ticket, 0.0 if arm == "soup" else 1.0)
        >>> service.choose({"sky": "grey"}, ["ice cream", "soup"]).arm
        'soup'
    """

    def __init__(
        self,
        bandit: CandidateBandit | None = None,
        max_features: int | None = None,
        max_open_tickets: int = 10_000,
        seed: int | None = None,
    ) -> None:
        if not isinstance(bandit, CandidateBandit | None):
            raise TypeError(f"bandit must be a jboost.CandidateBandit, got {type(bandit).__name__}")
        if max_features is not None:
            checks.integer("max_features", max_features)
        self.bandit = bandit
        self.max_features = max_features
        self.max_open_tickets = checks.integer("max_open_tickets", max_open_tickets)
        self.seed = seed
        self._bandit_ = CandidateBandit() if bandit is None else bandit
        self._seed_ = check_seed("seed", seed)
        self._readers_ = {"context": DictReader(), "arm": DictReader(keeps_spelling=True)}
        self._places_ = Places(0, {})
        self._state_: Any = None  # until the first request shows how wide a row should be
        self._tickets_ = Tickets()

    @property
    def num_open_tickets(self) -> int:
        """How many choices are waiting for their costs."""
        return len(self._tickets_.open)

    @exclusive
    def choose(self, context: Mapping[Hashable, Any] | None, arms: Iterable[Any]) -> Choice:
        """Draws one of the arms for a request.

        Args:
            context: The request's numbers, strings and times, or `None` if it has none.
            arms: A list of dicts of features, a list of names, a dict from names to such dicts,
                or a data frame with a row for each arm. Any of them may be new.
        """
        offered, names, dicts = _read_arms(arms)
        context = {} if context is None else context
        sides = [("context", context), *(("arm", arm) for arm in dicts)]
        cells = [self._cells(*side) for side in sides]  # a bad request is refused here
        overflowed = self._places_.overflowed
        arm, probability, ticket = self._uninterrupted(self._choose, sides, cells, names)
        if self._places_.overflowed and not overflowed:
            warnings.warn(
                f"more than {self._places_.size} features, names and values of categories are "
                "common, so some are ignored: raise max_features",
                stacklevel=3,
            )
        return Choice(offered[arm], probability, ticket)

    @exclusive
    def learn(self, ticket: str, cost: float, w: float = 1.0) -> None:
        """Learns the cost of a choice, with weight `w`, and closes its ticket.

        A ticket that is unknown, expired or used raises `ValueError`. So does a bad cost or weight,
        and the ticket then stays open.
        """
        (row,) = self._places_.contexts([self._tickets_.find(ticket)])
        if not (type(cost) is float and math.isfinite(cost)):
            cost = checks.real("cost", cost)
        if not (type(w) is float and w == 1):
            w = float(check_weights("w", checks.real("w", w)))
        self._uninterrupted(self._learn, ticket, row, cost, w)

    def _choose(
        self, sides: list, cells: list[Cells], names: list[Cells]
    ) -> tuple[int, float, str]:
        if sum(self._readers_[side].note(features) for side, features in sides):
            cells = [self._cells(*side) for side in sides]
        shared, own = cells[0], [name | arm for name, arm in zip(names, cells[1:], strict=True)]
        self._make_room([shared, *own])
        candidates, count = [shared | cells for cells in own], len(own)
        padded = max(1 << (count - 1).bit_length(), _FEWEST_PADDED)
        rows = np.zeros((padded, self._places_.size), self._state_.dtype)
        with np.errstate(over="ignore"):  # too large for float32 reads as infinite
            rows[:count] = self._places_.contexts(candidates)
        draw = self._seed_, self._tickets_.issued % 2**32
        # The baseline multiplies large matrices, which one kernel does slowly.
        arm, probability = self._state_.ask(_act, rows, count, *draw, as_kernel=False).tolist()
        return (
            int(arm),
            probability,
            self._tickets_.issue(candidates[int(arm)], self.max_open_tickets),
        )

    def _learn(self, ticket: str, row: np.ndarray, cost: float, weight: float) -> None:
        if skipped := self._step(_update, row, cost, weight)[0] > 0:
            self._bandit_.raise_if_skipped(skipped, jnp.asarray(weight))
        self._tickets_.close(ticket)

    def _step(self, step: Step, row: np.ndarray, cost: float = 0, weight: float = 0) -> np.ndarray:
        with np.errstate(over="ignore"):
            table = np.concatenate([(cost, weight), row], dtype=self._state_.dtype)[None]
        return self._state_.play(step, table, 1)

    def _cells(self, side: str, features: Mapping[Hashable, Any]) -> Cells:
        if not hasattr(features, "items"):
            raise TypeError(f"{side} must be a dict of features, got {type(features).__name__}")
        for key, _ in features.items():
            if type(key) not in (str, int):
                check_storable(f"the key {key!r}", key)
        return cells_of(side, self._readers_[side].read(features, warn=False))

    def _make_room(self, parts: list[Cells]) -> None:
        """Makes room for the features of a request, so that a new arm stands apart at once."""
        if self._state_ is None:
            columns = len(set().union(*parts))
            size = self.max_features or min(room_for(columns), _MOST_DEFAULT_PLACES)
            self._state_ = Resident.start(self._bandit_, self._seed_, 1, size)
            self._places_ = Places(size, {})
        if (passed_on := self._places_.see(parts)).any():
            self._step(_reset, passed_on)


def _act(
    bandit: CandidateBandit, state: ContextualState, rows: jax.Array, integers: jax.Array
) -> jax.Array:
    """The arm that is drawn, and its probability."""
    count, seed, number = integers
    key = jax.random.fold_in(jax.random.key(seed), number)
    decision = bandit.act(state, key, rows, jnp.arange(len(rows), dtype=count.dtype) < count)
    return jnp.stack([decision.arm.astype(float), decision.probabilities[decision.arm]])


def _update(bandit: CandidateBandit, state: ContextualState, cells: jax.Array) -> PyTree:
    state, info = bandit.update(state, cells[None, 2:], _ONLY_CANDIDATE, cells[0], cells[1])
    return state, info.skipped


def _reset(bandit: CandidateBandit, state: ContextualState, cells: jax.Array) -> PyTree:
    return bandit.reset_features(state, cells[2:]), cells[0]


def _read_arms(arms: Iterable[Any]) -> tuple[list[Any], list[Cells], list[Mapping]]:
    """What to return for each arm, the flag for its name if it has one, and its features."""
    if is_frame(arms):
        arms = dicts_of(arms, dense=True)
    if isinstance(arms, str | bytes) or not isinstance(arms, Iterable):
        raise TypeError(f"arms must be a list of dicts or of names, got {type(arms).__name__}")
    offered = list(arms)
    if not offered:
        raise ValueError("arms must hold at least one arm")
    if isinstance(arms, Mapping):
        return offered, list(map(_name, offered)), list(arms.values())
    names = [{} if hasattr(arm, "items") else _name(arm) for arm in offered]
    return offered, names, [arm if hasattr(arm, "items") else {} for arm in offered]


def _name(arm: object) -> Cells:
    if values.is_foreign(arm) or not values.kind_of(arm, "arm"):
        raise TypeError(f"an arm must be a dict of features, a string or a number, got {arm!r}")
    whole = isinstance(arm, numbers.Real) and float(arm).is_integer()
    return {("arm", None, FLAG, str(int(arm) if whole else arm)): 1.0}  # type: ignore[call-overload]
