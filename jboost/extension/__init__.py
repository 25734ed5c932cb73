"""The extension operator, which carries a loss on a set over to the whole space."""

from jboost.extension._operator import Extension, extend

__all__ = ["Extension", "extend"]
