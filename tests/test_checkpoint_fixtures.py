"""Checkpoints written by earlier releases. A failure here means that users' files would break."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jboost
from jboost.checkpoint import _classes
from tests.fixtures.make import CONTEXTS, PARTS, SHARES, predictions, recipes, records

FOLDER = Path(__file__).parent / "fixtures" / "version-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def load(name):
    return jboost.load(FOLDER / f"{name}.jboost", **PARTS.get(name, {}))


def test_there_is_a_fixture_of_each_kind():
    assert set(EXPECTED) == set(recipes())


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_opens_and_predicts_as_it_did(name):
    np.testing.assert_allclose(predictions(load(name)), EXPECTED[name], rtol=1e-3, atol=1e-4)


def go_on(loaded, rows):
    """Learns some more rows, and returns the arguments for `save`."""
    if isinstance(loaded, tuple):
        key, first = jax.random.key(2), rows.start
        run = jboost.run(*loaded, CONTEXTS[rows], SHARES[rows], key=key, first_row=first)
        return loaded[0], run[0]
    if hasattr(loaded, "partial_fit"):
        return (loaded.partial_fit(CONTEXTS[rows], SHARES[rows, 0]),)
    for x in records(CONTEXTS[rows]):
        loaded.learn_one(x, "high" if x["a"] > 0 else "new")
    return (loaded,)


@pytest.mark.parametrize(
    "name", ["bandit-inverse-gap", "sklearn-online-regressor", "river-classifier"]
)
def test_resuming_is_bit_for_bit(name, tmp_path):
    halfway = go_on(load(name), slice(0, 5))
    jboost.save(tmp_path / "halfway", *halfway)
    in_memory = halfway if len(halfway) > 1 else halfway[0]
    jboost.save(tmp_path / "uninterrupted", *go_on(in_memory, slice(5, 10)))
    jboost.save(tmp_path / "resumed", *go_on(jboost.load(tmp_path / "halfway"), slice(5, 10)))
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert files["resumed"] == files["uninterrupted"] != files["halfway"]


def test_every_built_in_class_can_be_told_from_its_namesakes():
    for name, namesakes in _classes.built_ins().items():
        for cls in namesakes:
            fields = _classes.field_names(cls)
            assert [other for other in namesakes if _classes.suits(other, fields)] == [cls], name
