"""Checkpoints written by earlier releases. A failure here means that users' files would break."""

import json
import lzma
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jboost
from jboost._core import stored
from tests.fixtures.make import (
    CONTEXTS,
    LABELS,
    NAMES,
    PAIRINGS,
    SHARES,
    VALUES,
    load,
    predictions,
    recipes,
    rows_for,
    served,
)

FOLDER = Path(__file__).parents[1] / "fixtures"
FIXTURES = {
    (index.parent.name, name): answers
    for index in sorted(FOLDER.glob("version-*/expected.json"))
    for name, answers in json.loads(index.read_text()).items()
}
CASES = [
    pytest.param(version, name, marks=[] if version == "version-1" else pytest.mark.slow)
    for version, name in FIXTURES
]
# These play corners of their sets, or fit their stream exactly, so more of it changes no answer.
SETTLED = [
    ("version-2", name)
    for name in ("bandit-booster", "bandit-paper", "online-default-linear", "online-least-squares")
] + [("version-3", "online-memory")]
LEARN_ON = [
    pytest.param(*case.values, marks=pytest.mark.slow)
    if re.search("frame|default", case.values[1])  # full-sized models
    else case
    for case in CASES
    if not re.search("batch|simul|waiting", case.values[1]) and case.values not in SETTLED
]

# What a release loaded from its own files, and then pickled.
PICKLES = [
    (version, name)
    for version, name in FIXTURES
    if (FOLDER / f"pickles-{version}" / f"{name}.pickle.xz").exists()
]
# Version 2 pickled the same fields for this description, and meant a longer window by them.
PICKLES.remove(AMBIGUOUS := ("version-1", "bandit-default"))


def unpickled(version, name):
    path = FOLDER / f"pickles-{version}" / f"{name}.pickle.xz"
    return pickle.loads(lzma.decompress(path.read_bytes()))


def test_there_is_a_fixture_of_each_kind():
    assert {name for _, name in FIXTURES} == set(recipes())


@pytest.mark.parametrize(("version", "name"), CASES)
def test_it_opens_and_predicts_as_it_did(version, name):
    found = predictions(name, load(version, name))
    np.testing.assert_allclose(found, FIXTURES[version, name], rtol=1e-3, atol=1e-4)


def go_on(name, loaded, rows):
    """Learns some more of the stream that it was made on, and returns the arguments for `save`."""
    table = rows_for(name, loaded, CONTEXTS[rows])
    if isinstance(loaded, tuple):
        model, state = loaded
        axes = 1 if "bandit" in name else model.decision_set.center.ndim
        targets = LABELS if "mlp" in name else (VALUES, SHARES, PAIRINGS)[axes]
        options = {"key": jax.random.key(2), "first_row": rows.start}
        return model, jboost.run(model, state, table, targets[rows], **options)[0]
    if hasattr(loaded, "choose"):
        return served(loaded, rows)
    targets = NAMES if "classifier" in name else VALUES
    if hasattr(loaded, "partial_fit"):
        return (loaded.partial_fit(table, targets[rows]),)
    for x, y in zip(table, targets[rows].tolist(), strict=True):
        loaded.learn_one(x, y)
    return (loaded,)


def as_loaded(saved):
    return saved if len(saved) > 1 else saved[0]


@pytest.mark.parametrize(("version", "name"), LEARN_ON)
def test_it_goes_on_learning_from_where_it_was(version, name):
    def answers(loaded):
        if "greedy" in name:  # its probabilities move only when the best arm changes
            return np.array([loaded[0].predict(loaded[1], row) for row in CONTEXTS[:4]])
        return predictions(name, loaded)

    before = answers(load(version, name))
    after = answers(as_loaded(go_on(name, load(version, name), slice(0, 5))))
    assert 1e-6 < np.abs(after - before).max() < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), SETTLED)
def test_a_settled_one_keeps_its_answers_until_the_stream_contradicts_them(version, name):
    model, state = load(version, name)
    before = predictions(name, (model, state))
    kept = predictions(name, go_on(name, (model, state), slice(0, 5)))
    np.testing.assert_allclose(kept, before, atol=1e-3)
    contrary = np.tile(CONTEXTS, (8, 1)), np.tile(1 - SHARES, (8, 1))
    state, _ = jboost.run(model, state, *contrary, key=jax.random.key(2))
    turned = predictions(name, (model, state))
    np.testing.assert_array_equal(turned.argmax(axis=1), before.argmin(axis=1))


@pytest.mark.parametrize(
    "name", ["bandit-inverse-gap", "sklearn-online-regressor", "river-classifier"]
)
def test_resuming_is_bit_for_bit(name, tmp_path):
    halfway = go_on(name, load("version-1", name), slice(0, 5))
    jboost.save(tmp_path / "halfway", *halfway)
    jboost.save(tmp_path / "uninterrupted", *go_on(name, as_loaded(halfway), slice(5, 10)))
    jboost.save(tmp_path / "resumed", *go_on(name, jboost.load(tmp_path / "halfway"), slice(5, 10)))
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert files["resumed"] == files["uninterrupted"] != files["halfway"]


@pytest.mark.parametrize(("version", "name"), PICKLES)
def test_a_pickle_holds_the_same_model_as_its_file(version, name, tmp_path):
    def saved(model):
        jboost.save(tmp_path / "model", *(model if isinstance(model, tuple) else [model]))
        return (tmp_path / "model").read_bytes()

    for x64 in (False, True):
        with jax.enable_x64(x64):
            model = unpickled(version, name)
            assert saved(model) == saved(load(version, name))
            assert saved(pickle.loads(pickle.dumps(model))) == saved(model)


def test_a_default_bandit_that_version_1_pickled_is_whole_once_its_learner_is_named(tmp_path):
    bandit, state = unpickled(*AMBIGUOUS)
    trees = jboost.learners.AdaptiveTrees(window=1024, max_step=0.5, prior=0.0)
    jboost.save(tmp_path / "from-pickle", bandit.replace(learner=trees), state)
    jboost.save(tmp_path / "from-file", *load(*AMBIGUOUS))
    assert (tmp_path / "from-pickle").read_bytes() == (tmp_path / "from-file").read_bytes()


def test_the_results_that_version_1_pickled_open():
    results = unpickled("version-1", "results")
    booster, state = (pickle.loads(results[part]) for part in ("booster", "state"))
    found = predictions("online", (booster, state))
    np.testing.assert_allclose(found, results["answers"], rtol=1e-3)
    assert isinstance(results["trace"], jboost.Trace) and len(results["trace"].losses) == 64
    simulation = results["simulation"]
    found = predictions("simulation-states", simulation)
    np.testing.assert_allclose(found, results["simulation's answers"], rtol=1e-3)
    assert len(simulation.to_frame()) == 4


def test_every_public_part_has_a_stored_name():
    modules = jboost, jboost.sets, jboost.losses, jboost.learners, jboost.optimizers, jboost.bandit
    public = {getattr(module, name) for module in modules for name in module.__all__}
    parts = {cls for cls in public if isinstance(cls, type) and issubclass(cls, jboost.Struct)}
    concrete = {cls for cls in parts if not getattr(cls, "__abstractmethods__", None)}
    assert concrete - set(stored.CLASSES.values()) == {jboost.Struct}
