"""Labelled arrays: selection, arithmetic by name, and statistics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jboost
from tests.drivers.cases import assert_close, assert_same

VALUES = np.random.default_rng(0).normal(size=(3, 3))  # square, so that a mix-up broadcasts
AXES = {"seed": np.arange(3), "name": np.array(["a", "b", "c"])}
ARRAY = jboost.Labelled(VALUES, AXES)


def test_labelled_arrays():
    axes = {"seed": np.arange(5), "gamma": np.float32([0.1, 0.3])}
    array = jboost.Labelled(np.arange(10.0).reshape(5, 2), axes)
    assert float(array.select(gamma=0.3, seed=2)) == 5
    assert float(array.mean()) == 4.5
    assert [part.values.tolist() for part in array.band(coverage=0.5)] == [[4, 5], [2, 3], [6, 7]]
    with pytest.raises(KeyError, match="gamma has no label"):
        array.select(gamma=0.2)
    with pytest.raises(ValueError, match="axis must be one of 'seed', 'gamma'"):
        array.mean("stream")


def test_a_list_selects_those_entries_in_that_order():
    chosen = ARRAY.select(seed=[2, 0], name=("c", "a"))
    assert_same(chosen.values, VALUES[np.ix_([2, 0], [2, 0])])
    assert chosen.axes["name"].tolist() == ["c", "a"]
    assert_same(ARRAY.select(seed=range(3), name="b").values, VALUES[:, 1])
    assert ARRAY.select(seed=np.array([1])).shape == (1, 3)
    with pytest.raises(KeyError, match="seed has no label 7"):
        ARRAY.select(seed=[0, 7, 2])


def test_arithmetic_matches_axes_by_name_and_entries_by_label():
    turned = jboost.Labelled(VALUES.T[::-1], {"name": AXES["name"][::-1], "seed": AXES["seed"]})
    assert not (ARRAY - turned).values.any()
    ratio = ARRAY.select(name="a") / ARRAY
    assert list(ratio.axes) == ["seed", "name"]
    assert_close(ratio.values, VALUES[:, :1] / VALUES)
    outer = ARRAY.select(name="a") * ARRAY.select(seed=1)
    assert_close(outer.values, np.outer(VALUES[:, 0], VALUES[1]))
    vectors = jboost.Labelled(VALUES, {"seed": AXES["seed"]})  # its last axis has no name
    assert_close((vectors + ARRAY).values, VALUES[:, None] + VALUES[:, :, None])
    with pytest.raises(ValueError, match="the seed axis differs"):
        ARRAY.select(seed=[0, 1]) - ARRAY.select(seed=[1, 2])


def test_numbers_keep_the_labels_and_numpy_sees_the_values():
    assert_close((1 - np.float64(2) * abs(-ARRAY) ** 2).values, 1 - 2 * VALUES**2)
    assert_close((ARRAY < 0).mean("seed").values, (VALUES < 0).mean(axis=0))
    assert bool(ARRAY.mean() > 9) is False
    assert type(ARRAY - VALUES) is type(VALUES - ARRAY) is np.ndarray
    assert np.std(ARRAY) == VALUES.std()
    assert np.stack([ARRAY, ARRAY]).shape == (2, 3, 3)


def test_the_interval_of_a_difference_is_that_of_the_paired_t_test():
    gap = ARRAY.select(name="a") - ARRAY.select(name="b")
    mean, *ends = map(float, gap.interval("seed", coverage=0.8))
    assert_close(ends, list(stats.ttest_rel(*VALUES.T[:2]).confidence_interval(0.8)))
    assert mean == float(gap.mean())
    assert_close(ARRAY.std("name").values, VALUES.std(axis=1, ddof=1))
    with pytest.raises(ValueError, match="two or more entries, and seed has 1"):
        gap.select(seed=[0]).interval()
    with pytest.raises(ValueError, match=r"coverage must be in \(0, 1\)"):
        gap.interval(coverage=95)


def test_statistics_can_be_differentiated():
    def upper(values):
        array = jboost.Labelled(values, AXES)
        return (array.select(name="b") - array.select(name="a")).interval().upper.values

    assert_close(jax.jit(jax.grad(upper))(jnp.asarray(VALUES)).sum(axis=0), np.array([-1, 1, 0]))


@pytest.mark.filterwarnings("error")
def test_statistics_of_missing_runs_say_that_the_grid_is_unfinished():
    missing = np.arange(9).reshape(3, 3) == 8
    partial = jboost.Labelled(np.where(missing, np.nan, VALUES), AXES, missing)
    for statistic in "mean", "std", "interval", "band", "argmin":
        with pytest.warns(RuntimeWarning, match="unfinished: 1 of these 9"):
            getattr(ARRAY - 2 * partial, statistic)()
    assert_close(partial.select(name=["a", "b"]).mean("seed").values, VALUES.mean(axis=0)[:2])
    with pytest.raises(ValueError, match="unfinished"):
        partial.select(seed=2, name=["c"]).argmin()
