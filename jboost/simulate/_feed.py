"""Gives a run its rows: many at once where it can, and else in answer to each action."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jboost._core.pytree_contexts import keeps_integers
from jboost._core.struct import Struct, static
from jboost._core.types import ArrayLike, PyTree, Scalar, State
from jboost._kernels.loop import Row
from jboost.run import rounds
from jboost.simulate import environment
from jboost.simulate._settings import Case
from jboost.simulate._streams import Generated, Recorded, limits_of

_ROWS_TOGETHER = 64  # enough to vectorise, and few enough for a heavy function's working memory
_FAR = 2**31 - 1  # folded into a key, to be far from any that `init` or a round derives


class Feed(Struct):
    """A run's stream or environment. A `scene` is what it carries from round to round."""

    streams: Recorded | Generated | None  # None with an environment
    center: ArrayLike  # for a baseline that has no set, that of another algorithm in the grid
    # `jit` would not notice that the default has changed.
    generator: str = static(default_factory=lambda: jax.default_prng_impl.value)

    @property
    def reacts(self) -> bool:
        """Whether the rows depend on the actions."""
        return self.streams is None or self.streams.sees_last_action

    def part(self, source: PyTree, t: jax.Array) -> PyTree:
        """What rows t need of a source. Rows past the end repeat the last."""
        if not isinstance(self.streams, Recorded):
            return source
        return jax.tree.map(lambda leaf: leaf.take(t, axis=0, mode="clip"), source)

    def begin(self, case: Case, seed: Scalar, source: PyTree) -> tuple[PyTree, jax.Array]:
        """Returns the first scene and the first context."""
        key = _draw_keys(seed)[0]
        if self.streams is None:
            assert case.environment is not None
            scene = environment.begin(
                case.environment, jax.random.fold_in(key, _FAR), keeps_integers(case.algorithm)
            )
            return scene, scene.context
        decision_set = getattr(case.algorithm, "decision_set", None)
        center = self.center if decision_set is None else decision_set.center
        action = jnp.asarray(center, float) if self.reacts else None
        return action, self.streams.draw(source, key, jnp.int32(0), action)[0]

    def example(
        self, case: Case, seed: Scalar, source: PyTree, state: State, scene: PyTree
    ) -> tuple[PyTree, Row]:
        """Returns the first scene in the types of later ones, and the shapes of a row."""

        def draw(scene: PyTree) -> tuple[PyTree, Row]:
            t = jnp.int32(0)
            return self._draw(case, seed, source, state, scene, t, _blank(case, seed, t, t))[:2]

        if self.streams is not None:
            return scene, jax.eval_shape(draw, scene)[1]
        scene = environment.typed_like(scene, jax.eval_shape(draw, scene)[0])
        row = jax.eval_shape(draw, scene)[1]
        _check_target(case, state, row)
        return scene, row

    def rows(self, case: Case, seed: Scalar, source: PyTree, t: jax.Array, last: Scalar) -> Row:
        """Rows t, of which those after `last` are padding. They may be left to `complete`."""
        rows = jax.vmap(lambda t: _blank(case, seed, t, last))(t)
        if self.reacts or not (isinstance(self.streams, Recorded) or self._can_map(source)):
            return rows
        context, target, limit = self.oblivious_rows(seed, source, jnp.minimum(t, last))
        return rows._replace(context=context, target=target, **limits_of(limit))

    def oblivious_rows(self, seed: Scalar, source: PyTree, t: jax.Array) -> PyTree:
        """The contexts, targets and limits of a stream that does not react."""
        if not isinstance(self.streams, Generated):
            return source
        draw = functools.partial(self.streams.draw, source, _draw_keys(seed)[0], last_action=None)
        return over_many(draw, t) if self._can_map(source) else jax.lax.map(draw, t)

    def complete(
        self,
        case: Case,
        seed: Scalar,
        source: PyTree,
        state: State,
        scene: PyTree,
        t: jax.Array,
        row: Row,
    ) -> tuple[PyTree, Row, dict[str, jax.Array]]:
        """Returns the next scene, a round's rows in full, and an environment's reports."""
        if row.context is not None:
            return scene, row, {}
        draw = functools.partial(self._draw, case, seed, source, state)
        if not t.ndim:
            return draw(scene, t, row)
        if self.streams is not None:
            return scene, *jax.vmap(lambda *row: draw(scene, *row)[1:])(t, row)

        def answer(scene: PyTree, numbered: PyTree) -> tuple[PyTree, PyTree]:
            scene, *answered = draw(scene, *numbered)
            return scene, answered

        scene, answered = jax.lax.scan(answer, scene, (t, row))
        return scene, *answered

    def after(self, scene: PyTree, actions: jax.Array, batch_size: int) -> PyTree:
        """The scene once a round is played, which for an adversary is the last action."""
        if self.streams is None or scene is None:
            return scene
        return (actions[-1] if batch_size > 1 else actions).astype(float)

    def _draw(
        self,
        case: Case,
        seed: Scalar,
        source: PyTree,
        state: State,
        scene: PyTree,
        t: jax.Array,
        row: Row,
    ) -> tuple[PyTree, Row, dict[str, jax.Array]]:
        key = _draw_keys(seed)[0]
        if self.streams is not None:
            context, target, limit = self.streams.draw(source, key, t, scene)
            return scene, row._replace(context=context, target=target, **limits_of(limit)), {}

        assert case.environment is not None
        mask = case.environment.allowed_arms(scene.state)
        row = row._replace(
            context=scene.context,
            mask=None if mask is None else jnp.asarray(mask),
            within=jax.tree.map(jnp.asarray, case.environment.allowed_set(scene.state)),
        )
        decision, action = rounds.choose(case.algorithm, state, row)
        key = jax.random.fold_in(key, t)
        scene, target, reports = environment.answer(case.environment, scene, key, action)
        return scene, row._replace(target=target, decision=decision), reports

    def _can_map(self, source: PyTree) -> bool:
        """Whether the rows may be drawn under `vmap`, and so out of their turn."""
        assert self.streams is not None
        if "rbg" in self.generator:  # under `vmap` it draws from the first key only
            return False
        draw = functools.partial(self.streams.draw, source, jax.random.key(0), last_action=None)
        try:
            traced = jax.make_jaxpr(jax.vmap(draw))(jnp.zeros(2, jnp.int32))
        except (NotImplementedError, ValueError):
            return False
        return not traced.effects and "callback" not in str(traced)


def over_many(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`vmap` in blocks of rows, or one row after another if the function cannot be batched."""
    count = len(jax.tree.leaves(rows)[0])
    try:
        return jax.lax.map(function, rows, batch_size=min(_ROWS_TOGETHER, count))
    except (NotImplementedError, ValueError):  # any other fault is raised again
        return jax.lax.map(function, rows)


def _blank(case: Case, seed: Scalar, t: jax.Array, last: Scalar) -> Row:
    is_bandit = rounds.is_bandit(case.algorithm)
    key = jax.random.fold_in(_draw_keys(seed)[1], t) if is_bandit else None
    return Row(None, None, (t <= last).astype(float), key=key, is_real=t <= last)


def _draw_keys(seed: Scalar) -> jax.Array:
    """The stream's key and the bandit's."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), _FAR))


def _check_target(case: Case, state: State, row: Row) -> None:
    """Names the environment if its target does not suit the algorithm."""
    try:
        jax.eval_shape(lambda row: rounds.rehearse(case.algorithm, state, row), row)
    except ValueError as error:
        if not str(error).startswith(("target", "each row of costs")):
            raise
        name = type(case.environment).__name__
        raise ValueError(f"the target that {name}.step returns is wrong: {error}") from None
