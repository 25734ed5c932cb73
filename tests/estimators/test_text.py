"""Numbers and dates that arrive as text, in frames and in River's dicts."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jboost import river, sklearn
from jboost._estimators.tables import frames
from jboost._estimators.tables.slots import Slots
from tests.estimators.streams import NUM_LEARNERS, WIDTH, regression

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(cells, layout=None, library=pd):
    return frames.encode(library.DataFrame({"c": cells}), layout)


def read_dicts(cells):
    """The first feature of each value, as a River estimator reads it while it learns."""
    slots, found = Slots(8, {}), []
    for cell in cells:
        slots.note({"c": cell})
        found.append(next(iter(slots.read({"c": cell}).values()), NAN))
    return found


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", "?", "#DIV/0!", "n/a", "-", "", " NULL ", "#WERT!", "."], [1.5] + [NAN] * 8),
        (["3", "?", "-4"], [3, NAN, -4]),
        ([" 1.5", "2.5 ", "\xa03e2", "+.5"], [1.5, 2.5, 300, 0.5]),
        (["3,5", "4,250", "1.234,5", "-0,25", "12.000"], [3.5, 4.25, 1234.5, -0.25, 12000]),
        (["1,234.5", "4,250", "950", "1,23,456"], [1234.5, 4250, 950, 123456]),
        (["1 234,5", "1\u202f000", "1'234"], [1234.5, 1000, 1234]),
        (["12 kg", "7.5kg", "0"], [12, 7.5, 0]),
        (["950", "1.2K", "15.0K", "3M", "2 bn"], [950, 1200, 15e3, 3e6, 2e9]),
        (["$2.5B", "$950", "$1.5m", "$12k"], [2.5e9, 950, 1.5e6, 12e3]),
        (["12m", "7.5 m"], [12, 7.5]),
        (["1.5", "Unknown", "not available"], [1.5, NAN, NAN]),
        (["$1,200.50", "-$3", "($4.00)", "$-1"], [1200.5, -3, -4, -1]),
        (["45%", "2.5 %"], [45, 2.5]),
        (["１２３", "－４．５", "−2", "7-"], [123, -4.5, -2, -7]),
        (["TRUE", "false", "?"], [1, 0, NAN]),
        (["06:30", "1:00:30 PM"], [23400, 46830]),
    ],
)
def test_numbers_are_read_as_people_write_them(cells, expected):
    for library in (pd, pl):
        np.testing.assert_array_equal(read(cells, library=library)[0], np.array([expected]).T)
    np.testing.assert_array_equal(read_dicts(cells), expected)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", " %d.%m.%Y ", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y"),
        *("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y %H:%M:%S GMT", "%Y年%m月%d日"),
    ],
)
def test_dates_are_read_as_people_write_them(form):
    clock = (15, 30) if "%M" in form else ()
    times = [datetime.datetime(2025, 1, 31, *clock), datetime.datetime(2025, 2, 3, *clock)]
    cells, expected = [*(time.strftime(form) for time in times), "?"], read([*times, None])[0]
    np.testing.assert_array_equal(read(cells)[0], expected)
    np.testing.assert_array_equal(read_dicts(cells), expected[:, 0])


def test_a_time_zone_in_text_is_kept():
    text = "2025-01-31 15:30:00.25+01:00"
    np.testing.assert_array_equal(read([text])[0], read([pd.Timestamp(text)])[0])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["4,250", "950"], "ambiguous: '4,250' is read as 4250"),
        (["01/02/2025"], "ambiguous: '01/02/2025' is read with the month first"),
        (["13/01/2025", "01/14/2025", "01/02/2025"], "other cells use both orders"),
        (["25-01-03", "25-01-31"], "the year may be first"),
        (["950", "1.200"], "the point may mark thousands"),
        (["1.5", "2,5", "4,250"], "both kinds of decimal mark"),
        (["1.2 kg", "950"], "'950' has no unit"),
        (["950", "2 lakh"], "unit"),
        (["5 mW", "2 MW"], "small m"),
        (["Oslo", "Lima", "OSLO"], "'OSLO' is read as a category of its own"),
        (["1:30", "45"], "ambiguous"),
        (["1.1", "1.10"], "a number or a version"),
        (["2025-01-05 10:00 CST"], "China"),
        (["2025-01-05 10:00Z", "2025-01-05 10:00"], "with a zone and without"),
    ],
)
def test_what_can_be_read_in_two_ways_is_reported(cells, message):
    for reader in (read, read_dicts):
        with pytest.warns(UserWarning, match=f"'c' .*{message}"):
            reader(cells)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["5%", "0.05", "12.5%"], [5, 5, 12.5]),
        (["0.05", "5%", "0.125"], [5, 5, 12.5]),
        (["7", "5%", "12.5"], [7, 5, 12.5]),
        (["59:30", "1:05:30", "12:00"], [3570, 3930, 720]),
        (["1:05:30", "59:30", "12:00"], [3930, 3570, 720]),
        (["08:30", "08:30:30"], [30600, 30630]),
        (["950k", "1.2m"], [950, 1200]),
    ],
)
def test_two_forms_of_one_quantity_get_one_scale_and_a_warning(cells, expected):
    def in_pieces(cells):
        first, layout = read(cells[:1])
        return np.append(first[:, 0], read(cells[1:], layout)[0][:, 0])

    for reader in (lambda cells: read(cells)[0][:, 0], in_pieces, read_dicts):
        with pytest.warns(UserWarning, match="'c' .*ambiguous"):
            found = np.array(reader(cells))
        np.testing.assert_allclose(found / found[0], np.array(expected) / expected[0])


def test_predicting_warns_too_and_plain_numbers_are_brought_to_the_columns_unit():
    slots, layout = Slots(8, {}), read(["5%"])[1]
    slots.note({"c": "5%"})
    with pytest.warns(UserWarning, match="'c' .*0.07 has no unit"):
        assert frames.encode(pd.DataFrame({"c": [0.07]}), layout, False)[0] == pytest.approx(7)
    with pytest.warns(UserWarning, match="'c' .*0.07 has no unit"):
        assert list(slots.read({"c": 0.07}).values()) == [pytest.approx(7)]


def test_a_word_in_most_rows_does_not_hide_the_numbers():
    numbers = np.arange(20) + 0.25
    cells, expected = [*["withheld"] * 30, *map(str, numbers)], [*[NAN] * 30, *numbers]
    with pytest.warns(UserWarning, match="'c' .*'withheld', which is read as missing"):
        np.testing.assert_array_equal(read(cells)[0][:, 0], expected)
    for first in ["unknown"], ["?", None]:
        np.testing.assert_array_equal(read(numbers, read(first)[1])[0][:, 0], numbers)
    with pytest.warns(UserWarning, match="'c' .*read as categories"):
        read(numbers, read(["withheld"])[1])


@pytest.mark.parametrize(
    "form",
    [
        *("{}h 30m", "PT{}M", "{} days 04:00:00", "5'{}\"", "<{}", "{}-30", "{} sq ft", "1{}:05.3"),
        *("2025-W{}", "Jan 20{}", "Sun Jan {} 10:00:00 2025", "{} de enero de 2025", "[0.1, {}]"),
    ],
)
def test_quantities_and_dates_that_cannot_be_read_are_named(form):
    for reader in (read, read_dicts):
        with pytest.warns(UserWarning, match="'c' .*read as categories"):
            reader([form.format(n) for n in range(10, 25)])


@pytest.mark.parametrize("form", ["u{}", "{:x}-9f3a", "{:08x}", "{} Main Street", "a{}@b.org"])
def test_ids_and_addresses_cause_no_warning(form):
    cells = [form.format(n) for n in np.random.default_rng(0).integers(2**32, size=60)]
    assert read(cells)[1].kinds == ["categories"]
    read_dicts(cells)


def test_a_model_of_version_2_keeps_its_reading():
    cells = ["1.2K", "950", "unknown", "2025-01-05 10:00 EST"]
    old = Slots(8, {}, literal=True)
    kinds = [next(iter(old.read({"c": cell})))[1] for cell in cells]
    assert kinds == ["numbers", "numbers", "categories", "categories"]
    assert list(old.read({"c": "1.2K"}).values()) == [1.2]


@pytest.mark.parametrize(
    ("odd", "kind", "message"),
    [
        (["ask"], "numbers", "row 30 holds 'ask', which is read as missing"),
        ([f"{n} g" for n in range(10)], "categories", "categories, though cells such as '0 g'"),
    ],
)
def test_cells_that_are_no_numbers_are_named(odd, kind, message):
    with pytest.warns(UserWarning, match=f"column 'c' .*{message}"):
        assert read([f"{n}.5 kg" for n in range(30)] + odd)[1].kinds == [kind]


def test_dates_in_another_language_are_named():
    with pytest.warns(UserWarning, match="column 'c' .*'1 janvier 2025'"):
        read([f"{day} janvier 2025" for day in range(1, 20)])


@pytest.mark.parametrize(
    "cells",
    [["p1", "p2"], ["N14228", "N619AA"], ["1.2.10", "1.3.0"], ["0-9", "10-19"], ["NA", "DE", "FR"]],
)
def test_categories_stay_categories(cells):
    features, layout = read(cells)
    assert layout.kinds == ["categories"]
    assert len(np.unique(features, axis=0)) == len(cells)
    assert read(pd.Categorical(["1.5", "2.5"]))[1].kinds == ["categories"]


def test_digits_are_both_a_number_and_a_category():
    features, layout = read(["02139", "10001"])
    np.testing.assert_array_equal(features[:, 0], [2139, 10001])
    (block,) = layout.category_blocks()
    np.testing.assert_array_equal(features[:, block], read(pd.Categorical(["02139", "10001"]))[0])
    np.testing.assert_array_equal(read([10001], layout)[0], features[1:])


def test_a_later_piece_is_read_as_the_first_was():
    np.testing.assert_array_equal(read(["4,250"], read(["3,5"])[1])[0], [[4.25]])
    later = pd.DataFrame({"c": ["3,5", "4,250"]})
    np.testing.assert_array_equal(frames.encode(later, read([1.5])[1], False)[0], [[3.5], [4.25]])
    np.testing.assert_array_equal(read(["?", "2"], read([1.5])[1])[0], [[NAN], [2]])
    np.testing.assert_array_equal(read(["2.5"], read(["?"])[1])[0][:, 0], [2.5])
    with pytest.raises(ValueError, match="'c' of X held numbers before, and now row 1 holds 'ask'"):
        read(["2", "ask"], read([1.5])[1])


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (pd.Categorical([True, False]), [1, 0]),
        (pd.Categorical([1, 0]), ["TRUE", "False"]),
        ([3, 7], pd.Categorical([3, 7])),
        ([1, 0], pd.Categorical([True, False])),
        (["Oslo", "São Paulo"], [" Oslo", "Sa\u0303o\xa0Paulo "]),
    ],
)
def test_the_same_values_in_another_type_give_the_same_features(first, later):
    features, layout = read(first)
    np.testing.assert_array_equal(read(later, layout)[0], features)


def test_a_file_with_marks_and_decimal_commas_gives_the_clean_model():
    X, y = regression(300)
    X = X.round(2)
    X[7, 0] = NAN
    text = pd.DataFrame(X).to_csv(index=False, sep=";", decimal=",", na_rep="?")
    tables = pd.read_csv(io.StringIO(text), sep=";"), pd.DataFrame(X)
    models = [sklearn.OnlineRegressor(num_learners=NUM_LEARNERS).fit(f, y) for f in tables]
    np.testing.assert_array_equal(*(m.predict(f) for m, f in zip(models, tables, strict=True)))

    predictions = []
    for frame in tables:
        model = river.OnlineRegressor(num_learners=NUM_LEARNERS, max_features=WIDTH)
        model.learn_many(frame, y)
        predictions.append(model.predict_many(frame))
    np.testing.assert_array_equal(*predictions)


def test_arrow_integers_too_large_for_a_float_are_rounded():
    pytest.importorskip("pyarrow")
    with warnings.catch_warnings(action="error"):
        features = read(pd.array([2**60 + 1, None], "int64[pyarrow]"))[0]
    np.testing.assert_array_equal(features, [[2.0**60], [NAN]])
