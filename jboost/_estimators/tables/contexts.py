"""Rows as the front ends hand them to a model: numbers, and tokens for categories and words."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jboost._core.types import ArrayLike

NOWHERE = -1  # the place of a feature for which the context has no room
TOKEN_SIZE = 5  # a key, and four places
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads small numbers


@dataclasses.dataclass(slots=True)
class Contexts:
    """A token is a key, and the places among the numbers where its features are to be written.

    A key of 0 is no token. A negative key is a word with a negative value.
    """

    numbers: np.ndarray  # (rows, width)
    tokens: np.ndarray  # (rows, most tokens in a row, TOKEN_SIZE)

    @classmethod
    def of(cls, numbers: np.ndarray, tokens: Sequence[Sequence[Sequence[int]]] = ()) -> "Contexts":
        """From a list of tokens for each row."""
        padded = np.zeros((len(numbers), max(map(len, tokens), default=0), TOKEN_SIZE), np.int64)
        for row, listed in enumerate(tokens):
            if listed:
                padded[row, : len(listed)] = listed
        return cls(numbers, padded)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: ArrayLike) -> "Contexts":
        return Contexts(self.numbers[rows], self.tokens[rows])


def column_keys(digests: np.ndarray, column: int) -> np.ndarray:
    """Positive keys that differ between columns, and 0 where a digest is."""
    keys = (digests + np.uint64(column)) * _MIXER
    return np.where(digests > 0, keys >> np.uint64(1) | np.uint64(1), 0).astype(np.int64)


def widened(tokens: np.ndarray, count: int) -> np.ndarray:
    """With room for at least `count` tokens in each row."""
    extra = count - tokens.shape[1]
    return np.pad(tokens, ((0, 0), (0, extra), (0, 0))) if extra > 0 else tokens
