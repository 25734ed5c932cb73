"""Small files with valid checksums that ask for much memory or time. See fuzz_checkpoints.py."""

import contextlib
import tracemalloc
from pathlib import Path

import pytest

import jboost
import jboost.sklearn
from jboost import CheckpointError
from tests.compatibility.fuzz_checkpoints import assemble, parse, places

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version-1"


@pytest.fixture
def edited(tmp_path):
    """Writes a fixture again, with a new value for each field of one name."""

    def edited(fixture, field, value, array=None):
        jboost.load(FIXTURES / f"{fixture}.jboost")  # so that imports are not counted later
        version, content, arrays = parse((FIXTURES / f"{fixture}.jboost").read_bytes())
        found = [node for node, key in places(content) if key == field]
        assert found
        if array:
            value, arrays = {"array": len(arrays), "as": "numpy"}, [*arrays, array]
        for node in found:
            node[field] = value
        (tmp_path / "edited").write_bytes(assemble(version, content, arrays))
        return tmp_path / "edited"

    return edited


@contextlib.contextmanager
def in_little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_one_long_string_among_many_empty_ones_is_refused(tmp_path):
    strings = {"dict": [["strings", ["x" * 20_000, *[""] * 4000]]]}
    path = tmp_path / "edited"
    path.write_bytes(assemble(1, estimator(classes_=strings), []))
    assert path.stat().st_size < 40_000
    with in_little_memory(), pytest.raises(CheckpointError, match=r"unpacks to 320,.*max_bytes"):
        jboost.load(path, max_bytes=50_000)


def estimator(**learnt):
    data = {"dict": [["settings", {"dict": []}], ["learnt", {"dict": list(learnt.items())}]]}
    model = {"estimator": "sklearn.OnlineClassifier", "data": data}
    return {"model": model, "state": None, "x64": False}


def test_a_manifest_of_many_empty_lists_is_refused_before_it_is_parsed(edited):
    path = edited("online-stumps", "kappa", [[]] * 200_000)
    with in_little_memory(), pytest.raises(CheckpointError, match="manifest unpacks"):
        jboost.load(path, max_bytes=10**6)


def test_an_empty_array_with_very_many_rows_is_refused(edited):
    path = edited("online-stumps", "kappa", None, array=("float32", [10**9, 0], b""))
    with pytest.raises(CheckpointError, match="impossible shape"):
        jboost.load(path)


def test_a_huge_number_of_arms_allocates_nothing(edited):
    path = edited("bandit-inverse-gap", "num_arms", 10**7)
    with in_little_memory(), contextlib.suppress(CheckpointError):
        jboost.load(path)


def test_a_depth_that_the_constructor_refuses_is_refused(edited):
    with pytest.raises(CheckpointError, match="depth must be"):
        jboost.load(edited("online-random-trees", "depth", 5000))


def test_an_error_of_any_type_becomes_a_checkpoint_error(tmp_path):
    seeds = {"dict": [["RandomState", {"tuple": ["MT19937", [10**30] * 624, 0, 0, 0.0]}]]}
    (tmp_path / "edited").write_bytes(assemble(1, estimator(random_state_=seeds), []))
    with pytest.raises(CheckpointError, match="malformed: OverflowError"):
        jboost.load(tmp_path / "edited")
    with pytest.raises(FileNotFoundError):
        jboost.load(tmp_path / "absent")
