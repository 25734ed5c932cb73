"""The states of the weak learners, from version 1 to version 2."""

from collections.abc import Callable

import numpy as np

from jboost._core.types import ArrayLike, Node
from jboost.checkpoint._upgrades.nodes import instance, like, rewrite

_EVIDENCE = 0.05  # a row, in favour of trees that version 1 never shrank; it fades as rows come


def upgrade(content: Node) -> Node:
    rules: dict[str, Callable[..., Node]] = {
        "learners.Shared": _shared,
        "learners.Damper": _damper,
        "bandit.ContextualBandit": _bandit,
    }
    return _pin_depth(rewrite(content, rules))


def _pin_depth(node: Node) -> Node:
    """For scalar actions `depth=None` was 10. A model and its state lie under one node."""
    depths: set[int] = set()
    rewrite(node, {"learners.Splits": lambda table: depths.add(table["array"].shape[-3])})
    if not depths and isinstance(node, dict) and _has_scalar_box(node.get("model")):
        depths.add(10)  # a description that was pickled apart from its state
    if 10 not in depths:
        return node
    if len(depths) > 1:  # an estimator with boosters of several sizes
        if isinstance(node, list):
            return [*map(_pin_depth, node)]
        return {key: _pin_depth(value) for key, value in node.items()}

    def trees(depth: Node = None, **fields: Node) -> Node:
        return instance("learners.AdaptiveTrees", depth=depth or 10, **fields)

    def holder(name: str) -> Callable[..., Node]:
        return lambda **fields: instance(name, **rewrite(fields, {"learners.AdaptiveTrees": trees}))

    names = "online.OnlineBooster", "bandit.ContextualBandit", "optimizers.FromOnline"
    return rewrite(node, {name: holder(name) for name in names})


def _has_scalar_box(model: Node) -> bool:
    match model:
        case {"fields": {"decision_set": {"class": "sets.Box", "fields": bounds}}}:
            return all(isinstance(bound, float) for bound in bounds.values())
    return False


def _bandit(**fields: Node) -> Node:
    """Its default learner was left unnamed, and today's has a longer window."""
    if fields["learner"] is None:
        is_paper = fields["exploration"].get("class") == "bandit.PaperScheme"
        settings = {} if is_paper else {"max_step": 0.5, "prior": 0.0}
        fields["learner"] = instance("learners.AdaptiveTrees", window=1024, **settings)
    return instance("bandit.ContextualBandit", **fields)


def _curvature(rows: Node, weight: ArrayLike, largest: ArrayLike, *measured: ArrayLike) -> Node:
    """Version 1 had three estimators. Where one lacks a secant, the next round measures it."""
    seen, *means = measured or (0, 1, 0, 0)
    count, seen, largest, *means = np.broadcast_arrays(rows["array"], seen, largest, weight, *means)
    parts = seen, np.minimum(count, 500) * weight, np.stack(means, axis=-1), largest
    names = "secants", "mass", "means", "largest"
    fields = {name: like(rows, part) for name, part in zip(names, parts, strict=True)}
    return instance("learners.Curvature", rows=rows, **fields)


def _damper(rounds: Node, means: Node) -> Node:
    return _curvature(rounds, means["array"][..., 0], means["array"][..., 1])


def _shared(**fields: Node) -> Node:
    """Two classes had this name."""
    return _adaptive_trees(**fields) if "pace" in fields else _random_trees(**fields)


def _random_trees(sums: Node, **fields: Node) -> Node:
    rows, weight, size = np.moveaxis(sums["array"][..., :3], -1, 0)
    weight, size = weight / np.maximum(rows, 1), size / np.maximum(rows, 1)
    fields |= {"curvature": _curvature(like(sums, rows), weight, size)}
    return instance("learners.RandomShared", usual_size=like(sums, size), **fields)


def _adaptive_trees(
    pace: Node, splits: Node, window: Node, last_steps: Node, renewal: Node
) -> Node:
    """The small statistics became one vector, and the splits and the window one table each."""
    rounds, key = pace["fields"]["rounds"], renewal["fields"]["key"]
    _, weight, level, (secant, scatter, seen, largest, density), rate = _arrays(pace)
    contexts, residuals, filled, position = _arrays(window)
    owed, done, merits, words = _arrays(renewal)
    curvature = _arrays(_curvature(rounds, weight, largest, seen, density, secant, scatter))
    evidence, zero = _EVIDENCE * np.minimum(rounds["array"], 1000), np.zeros_like(weight)
    shrinkage = level[0], zero + 1, evidence, evidence, zero, level[1]
    numbers = (
        *curvature,
        *level[:4],
        *level[4],
        *rate,
        *shrinkage,
        filled,
        position,
        zero,
        owed,
        done % 2**23,
        merits,
    )
    contexts = np.where(np.isfinite(contexts), contexts, np.nan)
    nothing = np.zeros_like(residuals)  # no row has an aim, so none is learnt again
    return instance(
        "learners.AdaptiveShared",
        numbers=like(
            rounds, np.concatenate([np.reshape(x, (*zero.shape, -1)) for x in numbers], -1)
        ),
        splits=instance(
            "learners.Splits", table=like(rounds, _splits(merits.shape[-1], *_arrays(splits)))
        ),
        rows=like(rounds, np.concatenate([contexts, nothing, residuals, nothing], axis=-1)),
        last_steps=last_steps,
        seed=like(key, words[..., :1]),
    )


def _splits(
    features: int, first: np.ndarray, second: np.ndarray, slope: np.ndarray, cut: np.ndarray
) -> np.ndarray:
    """An index was into each feature, each negated, and a last 0."""
    signed_first = np.where(first < features, 1, -1) * (first % features + 1)
    is_alone = second == 2 * features
    slope = np.where(is_alone, 0, np.where(second < features, slope, -slope))
    return np.stack([signed_first, np.where(is_alone, first, second) % features, slope, cut], -2)


def _arrays(node: Node) -> Node:
    """An instance as nested lists of arrays, in the order of its fields."""
    return node["array"] if "array" in node else [*map(_arrays, node["fields"].values())]
