"""The same instants give the same features, in whatever zone they are written."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jboost._estimators.tables import frames
from jboost._estimators.tables.slots import Slots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HOURS = pd.Series(pd.date_range("2024-01-01", periods=60, freq="149h", tz="UTC"))
FORMS = {
    "pandas": lambda times: pd.DataFrame({"t": times}),
    "objects": lambda times: pd.DataFrame({"t": times.astype(object)}),
    "arrow": lambda times: pd.DataFrame({"t": times}).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda times: pl.from_pandas(pd.DataFrame({"t": times})),
    "offsets": lambda times: pd.DataFrame({"t": times.astype(str)}),
    "abbreviations": lambda times: pd.DataFrame({"t": times.dt.strftime("%Y-%m-%d %H:%M:%S %Z")}),
    "names": lambda times: pd.DataFrame({"t": times.dt.strftime(f"%Y-%m-%d %H:%M {times.dt.tz}")}),
}


def read_dicts(slots, cells, learning):
    rows = []
    for cell in cells:
        if learning:
            slots.note({"t": cell})
        rows.append(list(slots.read({"t": cell}).values()))
    return np.array(rows)


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/London", "Asia/Tokyo"])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_column_keeps_its_first_zone(form, zone):
    local = HOURS.dt.tz_convert(zone)
    features, layout = frames.encode(form(local), None)
    np.testing.assert_array_equal(features[:, 1], local.dt.hour)
    np.testing.assert_array_equal(features[:, 0], [time.timestamp() for time in HOURS])
    for other in HOURS, HOURS.dt.tz_convert("Australia/Sydney"):
        np.testing.assert_array_equal(frames.encode(form(other), layout, False)[0], features)


@pytest.mark.parametrize("form", ["pandas", "offsets", "abbreviations"])
def test_a_key_keeps_its_first_zone(form):
    local, slots = HOURS.dt.tz_convert("America/New_York"), Slots(8, {})
    features = read_dicts(slots, FORMS[form](local)["t"], learning=True)
    np.testing.assert_array_equal(features[:, 1], local.dt.hour)
    for learning in False, True:
        np.testing.assert_array_equal(
            read_dicts(slots, FORMS[form](HOURS)["t"], learning), features
        )


def test_rows_from_many_places_keep_their_own_hours():
    cells = [f"2025-01-{day:02} 09:00{'-05:00' if day % 2 else '+09:00'}" for day in range(1, 9)]
    with pytest.warns(UserWarning, match="'t' .*several zones"):
        assert set(frames.encode(pd.DataFrame({"t": cells}), None)[0][:, 1]) == {9}
    with pytest.warns(UserWarning, match="'t' has") as caught:
        assert set(read_dicts(Slots(8, {}), cells, learning=True)[2:, 1]) == {9}
    assert "several zones" in str(caught[-1].message)


def test_a_zone_that_is_dropped_added_or_only_guessed_is_named():
    local = HOURS.dt.tz_convert("America/New_York")
    zoned, naive = pd.DataFrame({"t": local}), pd.DataFrame({"t": local.dt.tz_localize(None)})
    for first, later in (zoned, naive), (naive, zoned):
        with pytest.warns(UserWarning, match="'t' .*with a zone and without"):
            features = frames.encode(later, frames.encode(first, None)[1], False)[0]
        np.testing.assert_array_equal(features[:, 1], local.dt.hour)
    winter = frames.encode(FORMS["offsets"](local[:5]), None)[1]
    with pytest.warns(UserWarning, match="'t' .*local hour is a guess"):
        frames.encode(FORMS["offsets"](HOURS[30:]), winter, False)
