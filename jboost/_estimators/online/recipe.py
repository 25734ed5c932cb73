"""How an online estimator builds its boosters."""

from jboost._estimators.online.driver import Driver
from jboost._estimators.records import Record
from jboost.learners import WeakLearner
from jboost.losses import Loss
from jboost.online import OnlineBooster
from jboost.sets import ConvexSet


class Recipe(Record):
    """The settings with which a stream began, from which any later booster is built too."""

    learner: WeakLearner | None
    num_learners: int
    gamma: float
    seed: int
    width: int

    def start(self, decision_set: ConvexSet, loss: Loss) -> Driver:
        booster = OnlineBooster(
            decision_set, loss, num_learners=self.num_learners, gamma=self.gamma
        )
        if self.learner is not None:
            booster = booster.replace(learner=self.learner)
        return Driver.start(booster, self.seed, self.width)
