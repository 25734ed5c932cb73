"""What an estimator remembers of a table's columns, and where their features are."""

import dataclasses
import itertools

import numpy as np

from jboost._estimators.records import Record
from jboost._estimators.tables import values
from jboost._estimators.tables.contexts import NOWHERE, TOKEN_SIZE, column_keys
from jboost._estimators.tables.notation import Notation
from jboost._estimators.tables.text_columns import Census
from jboost._estimators.tables.times import Clock
from jboost._estimators.tables.values import CATEGORY, CODE, NUMBER, TIME, WIDTHS

_WIDE = 128  # features: so many, as from a vectoriser of words, also get the additive model


class Layout(Record):
    """What each column holds (`None` while it is empty), and how many features it gives."""

    kinds: list[str | None]
    widths: list[int]
    notations: dict[int, Notation] = dataclasses.field(default_factory=dict)  # of text columns
    clocks: dict[int, Clock] = dataclasses.field(default_factory=dict)
    censuses: dict[int, Census] = dataclasses.field(default_factory=dict)  # still undecided
    verbatim: bool = False  # as in version 1: categories are not tidied, and are shown as hashes
    literal: bool = False  # text is read as in version 2

    @property
    def is_plain(self) -> bool:
        """Whether each column is one number, as it stands."""
        return not self.notations and set(self.kinds) == {NUMBER} and max(self.widths) == 1

    def category_blocks(self) -> list[slice]:
        """Where each category's hashed features are. `values.keys` turns them into a digest."""
        return [
            slice(start + (kind == CODE), stop)
            for kind, start, stop in self._spans()
            if kind in (CATEGORY, CODE)
        ]

    def time_starts(self) -> list[int]:
        """Where the features begin of each time that has room for all of them."""
        whole = (s for kind, s, stop in self._spans() if kind == TIME and stop - s == WIDTHS[TIME])
        return [] if self.verbatim else list(whole)

    def columns(self) -> list[int]:
        """The column of each feature."""
        return np.repeat(np.arange(len(self.widths)), self.widths).tolist()

    def tokens(self, features: np.ndarray) -> np.ndarray:
        """Each row's categories, as `Contexts` holds them."""
        if self.verbatim:
            return np.zeros((len(features), 0, TOKEN_SIZE), np.int64)
        blocks, is_wide = self.category_blocks(), features.shape[1] >= _WIDE
        tokens = np.full((len(features), len(blocks) + is_wide, TOKEN_SIZE), NOWHERE)
        tokens[:, len(blocks) :, 0] = 1  # a token that every row has, to start the additive model
        for token, block in zip(tokens.swapaxes(0, 1), blocks, strict=False):
            places = range(block.start, block.stop)
            token[:, 0] = column_keys(values.keys(features[:, block]), block.start)
            token[:, 1 : 1 + len(places)] = places
        return tokens

    def _spans(self) -> list[tuple[str | None, int, int]]:
        edges = itertools.pairwise(itertools.accumulate(self.widths, initial=0))
        return [(kind, *edge) for kind, edge in zip(self.kinds, edges, strict=True)]
