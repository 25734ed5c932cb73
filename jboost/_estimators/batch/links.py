"""The losses whose actions are not on the targets' scale: log rates and logits."""

import numpy as np
from scipy import special

from jboost import losses

LARGEST_LOGIT = 15.0
_RAREST = 1e-6  # of the mean count: the least rate that is predicted where some counts are 0


def action_range(loss: losses.Loss | None, targets: np.ndarray) -> np.ndarray:
    """The least and the greatest action that each column of targets calls for."""
    ends = np.array([targets.min(axis=0), targets.max(axis=0)])
    if isinstance(loss, losses.Poisson):
        usual = np.where(ends[1] > 0, np.abs(targets).mean(axis=0), 1)
        return np.log(np.maximum(ends, _RAREST * usual))
    if isinstance(loss, losses.Logistic):
        return special.logit(ends.clip(0, 1)).clip(-LARGEST_LOGIT, LARGEST_LOGIT)
    return ends


def means(loss: losses.Loss | None, actions: np.ndarray) -> np.ndarray:
    """The mean targets for which these actions would be the best."""
    if isinstance(loss, losses.Poisson):
        return np.exp(actions)
    return special.expit(actions) if isinstance(loss, losses.Logistic) else actions
