"""The bandits, from version 1 to version 2."""

from collections.abc import Callable

import numpy as np

from jboost._core.types import Node
from jboost.checkpoint._upgrades.nodes import instance, like, rewrite


def upgrade(content: Node) -> Node:
    rules: dict[str, Callable[..., Node]] = {
        "bandit.Baseline": _baseline,
        "bandit.BanditBooster": _bandit_booster,
        "bandit.PaperScheme": _paper_scheme,
    }
    return rewrite(content, rules)


def _baseline(tallies: Node, scaler: Node, coefficients: Node, covariances: Node) -> Node:
    """The prior was implied: the features shared a variance of 2, and the intercept had 1."""
    prior = np.full(coefficients["array"].shape, 2 / scaler["fields"]["mean"]["array"].shape[-1])
    prior[..., -1] = 1
    fields = {"coefficients": coefficients, "covariances": covariances}
    return instance(
        "bandit.Baseline",
        tallies=tallies,
        terms=instance("bandit.LinearTerms", scaler=scaler),
        regressions=instance("bandit.Regressions", **fields, prior=like(coefficients, prior)),
        first_rows=None,
        optimism=like(coefficients, np.full(prior.shape[:-2], 1.5)),
    )


def _bandit_booster(**fields: Node) -> Node:
    """The printed estimate was the only one."""
    return instance("bandit.BanditBooster", **fields, estimate="printed")


def _paper_scheme(**fields: Node) -> Node:
    return instance("bandit.PaperScheme", **fields, estimate="printed")
