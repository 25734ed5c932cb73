"""Shows a booster each category by what it predicts, learnt from past rows only."""

import numpy as np

from jboost._estimators.online.additive import AdditiveModel, Terms
from jboost._estimators.online.driver import Driver
from jboost._estimators.records import Record
from jboost._estimators.tables.contexts import NOWHERE, Contexts

_FREQUENT = 1 / 256  # of the rows: only such a category has enough of them for leaves of its own
_BLEND_MEMORY = 4096.0  # rows
_PIECE = 4096  # rows predicted at once


class Categories(Record):
    """Stands between rows that hold tokens and the driver of a booster.

    A category becomes four features: its effect in an additive model, that model's prediction,
    and, if it is frequent, its place in two fixed random orders, which lets trees set it apart.
    Where thousands of small effects add up, as with words, the additive model beats any trees. So
    the action is a blend of the two, with the share that had the least squared error so far.
    """

    blends: bool = True  # not for a quantile, which the additive model does not estimate
    model: AdditiveModel | None = None  # until the first token is learnt
    agreement: float = 0.0  # Σ (additive − booster)·(target − booster)
    difference: float = 0.0  # Σ (additive − booster)²
    energies: np.ndarray | None = None  # the summed squares of the effects shown at each place
    shows_total: np.ndarray | None = None  # whether a place has shown the model's prediction

    def predict(self, driver: Driver, contexts: Contexts) -> np.ndarray:
        if self.model is None:
            return driver.predict(_without_tokens(contexts))
        pieces = []
        for start in range(0, max(len(contexts), 1), _PIECE):
            piece = contexts[start : start + _PIECE]
            numbers = _without_tokens(piece)
            terms = self.model.predict(numbers, piece.tokens[..., 0])
            actions = driver.predict(_with_terms(numbers, piece.tokens, terms))
            pieces.append(actions + self._share() * (terms.totals.reshape(actions.shape) - actions))
        return np.concatenate(pieces)

    def learn(
        self, driver: Driver, contexts: Contexts, targets: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Returns each row's action before it was learnt."""
        if self.model is not None:
            return self._learn(self.model, driver, contexts, targets, weights)
        if (
            not contexts.tokens.size
            or not (found := contexts.tokens[..., 0].any(axis=1) & (weights > 0)).any()
        ):
            return driver.learn(_without_tokens(contexts), targets, weights)
        before, after = slice(found.argmax() + 1), slice(found.argmax() + 1, None)
        actions = driver.learn(_without_tokens(contexts[before]), targets[before], weights[before])
        width = contexts.numbers.shape[1]
        self.model = AdditiveModel.empty(width, targets[0].size)
        self.energies, self.shows_total = np.zeros(width + 1), np.zeros(width + 1, bool)
        if len(actions) == len(contexts):
            return actions
        return np.concatenate(
            [actions, self.learn(driver, contexts[after], targets[after], weights[after])]
        )

    def importances(self, driver: Driver) -> np.ndarray:
        """Each place's share. What goes through the additive model is credited to its terms."""
        shares = np.asarray(driver.booster.feature_importances(driver.state()), np.float64)
        if self.model is None or self.energies is None or self.shows_total is None:
            return shares
        energies = self.energies[:NOWHERE] / max(self.model.spreads.count, 1)
        energies += self.model.number_energies()
        direct = (1 - self._share()) * np.where(self.shows_total[:NOWHERE], 0, shares)
        return direct + (1 - direct.sum()) * energies / (energies.sum() or 1)

    def _learn(
        self,
        model: AdditiveModel,
        driver: Driver,
        contexts: Contexts,
        targets: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        numbers, flat = _without_tokens(contexts), targets.reshape(len(targets), -1)
        terms = model.learn(numbers, contexts.tokens[..., 0], flat, weights)
        actions = driver.learn(_with_terms(numbers, contexts.tokens, terms), flat, weights)
        learnt = (contexts.tokens[..., 0] != 0) & (weights > 0)[:, None]
        np.add.at(self.energies, contexts.tokens[learnt, 1], (terms.effects[learnt] ** 2).sum(1))  # type: ignore[arg-type]
        self.shows_total[contexts.tokens[learnt, 2]] = True  # type: ignore[index]

        own = actions.reshape(flat.shape)
        gaps, shares = terms.totals - own, []
        sums = weights * np.array([(gaps * (flat - own)).sum(1), (gaps**2).sum(1)])
        for weight, agreement, difference in zip(weights.tolist(), *sums.tolist(), strict=True):
            shares.append(self._share())
            if weight:
                self.agreement += agreement - self.agreement / _BLEND_MEMORY
                self.difference += difference - self.difference / _BLEND_MEMORY
        return (own + np.array(shares)[:, None] * gaps).reshape(actions.shape)

    def _share(self) -> float:
        """The additive model's share of the action."""
        if not (self.blends and self.difference):
            return 0.0
        return min(max(self.agreement / self.difference, 0.0), 1.0)


def _without_tokens(contexts: Contexts) -> np.ndarray:
    """The numbers, missing at the tokens' places."""
    if not contexts.tokens.size:
        return contexts.numbers
    return _written(
        contexts.numbers, contexts.tokens, np.full(contexts.tokens[..., 1:].shape, np.nan)
    )


def _with_terms(numbers: np.ndarray, tokens: np.ndarray, terms: Terms) -> np.ndarray:
    features = np.empty(tokens[..., 1:].shape)
    features[..., 0] = _summary(terms.effects)
    features[..., 1] = _summary(terms.totals)[:, None]
    features[..., 2:] = (tokens[..., :1] >> [20, 40]) % 2**16 / 2**16
    features[terms.frequencies < _FREQUENT, 2:] = np.nan
    return _written(numbers, tokens, features)


def _summary(outputs: np.ndarray) -> np.ndarray:
    """One number for the last axis. Among classes: the one that is favoured, plus by how much."""
    if outputs.shape[-1] == 1:
        return outputs[..., 0]
    return outputs.argmax(axis=-1) + outputs.max(axis=-1).clip(0, 1)


def _written(numbers: np.ndarray, tokens: np.ndarray, features: np.ndarray) -> np.ndarray:
    result = np.concatenate([numbers, numbers[:, :1]], axis=1)  # the last column is `NOWHERE`
    rows, columns = tokens[..., 0].nonzero()
    result[rows[:, None], tokens[rows, columns, 1:]] = features[rows, columns]
    return result[:, :NOWHERE]
