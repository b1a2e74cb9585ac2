"""Choosing rows, columns and regions; values per region; the Data object."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from epijax import EpijaxError
from epijax.data import Data, read

TABLE = {
    "day": [1, 2, 3, 1, 2, 3],
    "code": ["02", "02", "02", "01", "01", "01"],
    "cases": [50, 60, 70, 1, 2, 3],
    "deaths": [1, -1, 1, 9, 9, 9],
    "spoilt": ["1", "2", "3", "4", "?", "6"],
    "people": [200, 200, None, 100, 100, 100],
}


def data(**options):
    return read(TABLE, time="day", region="code", **options)


def test_a_bad_column_only_matters_when_it_is_asked_for():
    everything = data()
    assert everything.series == ("cases", "deaths", "people")
    assert (len(everything.notes), everything.select("cases").notes) == (1, ())
    with pytest.raises(EpijaxError, match=r"row 5, column 'spoilt': '\?'"):
        everything.select("spoilt")


def test_select():
    chosen = data().select(["deaths", "Cases"], regions=["02"])
    assert (chosen.regions, chosen.series) == (("02",), ("Cases", "deaths"))
    assert chosen.table["value"].tolist() == [50, 60, 70, 1, -1, 1]
    assert chosen.table.index.equals(pd.RangeIndex(6))
    with pytest.raises(EpijaxError, match="Did you mean 'deaths'"):
        data().select("death")
    with pytest.raises(EpijaxError, match="no region '03'"):
        data().select(regions="03")


def test_min_total_concerns_the_selected_series():
    assert data(min_total=20).select("cases").regions == ("02",)
    assert data(min_total=20).select("deaths").regions == ("01",)
    assert data(min_total=6, series="cases").regions == ("01", "02")
    with pytest.raises(EpijaxError, match="largest total is 180"):
        data(min_total=1000, series="cases")


def test_constants_from_the_main_table():
    assert data(series="cases").constant("People").to_dict() == {"01": 100, "02": 200}
    assert data(columns="people").constants["people"].tolist() == [100, 200]
    assert data().select("cases", "02").constant("people").to_dict() == {"02": 200}
    with pytest.raises(EpijaxError, match="one value for each region"):
        data().constant("cases")
    with pytest.raises(EpijaxError, match="needs one value"):
        data(columns="cases")


def test_join():
    bands = pd.DataFrame({"id": [1.0, 1.0, 3.0], "age": ["young", "old", "old"], "N": [30, 12, 5]})
    join = {"file": bands, "on": {"code": "id"}, "columns": ["N"]}
    summed = data(series="cases", join={**join, "sum": True})
    np.testing.assert_array_equal(summed.constant("N"), [42, np.nan])
    assert summed.notes == ("N is unknown for 1 region (first: '02').",)
    assert data(join={**join, "where": {"age": "old"}}).constant("N")["01"] == 12
    with pytest.raises(EpijaxError, match="sum = true"):
        data(join=join)
    with pytest.raises(EpijaxError, match="No region matches"):
        data(join={**join, "on": {"code": "age"}})


def test_where_and_rename():
    chosen = read(TABLE, rename={"cases": "ill"}, series="ill", where={"code": 2, "day": [1, 3]})
    assert chosen.table[["series", "value"]].to_numpy().tolist() == [["ill", 50], ["ill", 70]]
    assert data(rename={"cases": "ill"}, series="cases", cumulative="cases").cumulative == ("ill",)
    with pytest.raises(EpijaxError, match="no row has code = '2'"):
        data(where={"code": "2"})


def test_several_region_columns(save):
    path = save("state,country,2020-03-01,2020-03-02\n,Chad,1,2\nNSW,Australia,3,4\nQLD,Australia,5,6\n")
    assert read(path, region=["country", "state"]).regions == ("Australia / NSW", "Australia / QLD", "Chad")
    with pytest.raises(EpijaxError, match="rows 3 and 4 are both region 'Australia'"):
        read(path, region="country")


def test_a_mistyped_date_heading_is_not_passed_over(save):
    with pytest.raises(EpijaxError, match="'2020-02-30' is not a date"):
        read(save("place,2020-02-28,2020-02-29,2020-02-30\nA,1,2,3\n"))


def test_one_column_a_region():
    table = {"day": [1, 2], "North": [1, 2], "East": [3, 4], "comment": ["", "late"]}
    for region in ("*", ["North", "East"]):
        found = read(table, region=region, series="cases")
        assert (found.regions, found.table["value"].tolist()) == (("East", "North"), [3, 4, 1, 2])
    with pytest.raises(EpijaxError, match=r"region = '\*'"):
        read(table, series="cases")


def test_data_pickles_prints_and_records_its_source():
    original = data(cumulative="cases", origin=pd.Timestamp("2020-03-01"), until=np.int64(3))
    copy = pickle.loads(pickle.dumps(original))
    pd.testing.assert_frame_equal(copy.to_frame(), original.to_frame())
    assert list(copy.to_frame()) == ["region", "series", "time", "date", "value"]
    assert "cases (differenced)" in repr(copy)
    assert "2020-03-02 to 2020-03-04" in repr(copy)
    assert json.loads(json.dumps(copy.source))["origin"] == "2020-03-01"


def test_data_can_be_built_directly():
    assert Data(data().table).select("cases", "01").table["value"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("source", "message"),
    [({"t": [1, 2], "y": [1]}, "one length"), (np.ones((3, 2)), "mapping of names"), (pd.DataFrame(), "no rows")],
)
def test_sources_that_are_no_table(source, message):
    with pytest.raises(EpijaxError, match=message):
        read(source)
