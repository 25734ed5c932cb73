"""The baseline that boosting is compared with: one weak learner and no booster."""

from typing import Any

import jax

from jboost.online import OnlineBooster


def losses_alone(booster: OnlineBooster, key: jax.Array, contexts: jax.Array, targets: Any) -> Any:
    """Each round's loss for one copy of the learner, told the gradient at its own action."""
    learner, decision_set = booster.learner, booster.decision_set

    def play(state: Any, row: tuple[jax.Array, Any]) -> tuple[Any, jax.Array]:
        context, target = row
        action = learner.predict(state, context, decision_set)
        loss, gradient = jax.value_and_grad(booster.loss)(action, target)
        return learner.update(state, context, gradient, decision_set), loss

    return jax.lax.scan(play, learner.init(key, contexts[0], decision_set), (contexts, targets))[1]
