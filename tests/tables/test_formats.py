"""One table, saved in the ordinary ways."""

import gzip
import json
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from lfi_torch.tables.formats import from_text
from lfi_torch.tables.keys import index_of, is_time_name, key_columns
from lfi_torch.tables.reading import read_observations

FRAME = pd.DataFrame({"time": [0.5, 1, 2], "hare": [3.5, 2.75, 1 / 3], "lynx": [4, 5, 6]})
INDEXED = FRAME.set_index("time")


def read_numbers(path, names=None, **options):
    return read_observations(path, names, **options).values


def archive(path, save=np.savez, **arrays):
    with open(path, "wb") as file:
        save(file, **arrays)


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)


WRITERS = {
    "csv": lambda path: FRAME.to_csv(path),
    **{
        f"json {orient}": lambda path, orient=orient: FRAME.to_json(
            path, orient=orient, double_precision=15
        )
        for orient in ["columns", "index", "records", "split", "table"]
    },
    "json lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "json lists": lambda path: path.write_text(
        json.dumps({"site": "Kluane", **FRAME.to_dict("list")}, indent=2), "utf-16"
    ),
    "json rows": lambda path: path.write_text(json.dumps([list(FRAME), *FRAME.values.tolist()])),
    "json wrapped": lambda path: path.write_text(json.dumps({"data": FRAME.to_dict("records")})),
    "python": lambda path: path.write_text(repr(FRAME.to_dict("list"))),
    "xlsx": lambda path: FRAME.to_excel(path, engine="openpyxl"),
    "xlsx with a margin": lambda path: workbook(
        path,
        {
            "About": [["Counts of pelts"]],
            "Data": [[None, "Survey of 2020"], [], *([None, *r] for r in [FRAME, *FRAME.values])],
        },
    ),
    "npz": lambda path: archive(path, **FRAME),
    "npy records": lambda path: archive(path, np.save, arr=FRAME.to_records(index=False)),
    "parquet": lambda path: FRAME.to_parquet(path),
    "parquet indexed": lambda path: INDEXED.to_parquet(path),
    "netcdf 3": lambda path: INDEXED.to_xarray().to_netcdf(path, engine="scipy"),
    "netcdf 4": lambda path: INDEXED.to_xarray().to_netcdf(path, engine="h5netcdf"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_the_same_table_whatever_its_name(form, path):
    WRITERS[form](path.with_suffix(".xlsx"))
    path.with_suffix(".xlsx").rename(path)
    found = read_observations(path)
    columns = [found.header.index(name) for name in INDEXED]
    assert np.allclose(found.values[:, columns], INDEXED, 1e-9)
    assert set(found.header) <= set(FRAME)
    assert index_of(found.table, key_columns(found.table)).equals(INDEXED.index)
    assert np.allclose(read_numbers(path, ["Lynx", "hare"]), FRAME[["lynx", "hare"]], 1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "[3.5, 2.7, 1.2, 0.45]",
        "[\n 3.5,\n 2.7,\n 1.2,\n 0.45\n]\n",
        '{"y": [3.5, 2.7, 1.2, 0.45], "units": "mg"}',
        '{"0": 3.5, "1": 2.7, "2": 1.2, "3": 0.45}',
        '["3.5", "2.7", "1.2", "0.45"]',
        "# data\n[3.5, 2.7, 1.2, 0.45]",
        "[[3.5, 2.7], [1.2, 0.45]]",
        "[[3.5  2.7 ]\n [1.2  0.45]]",
        "(3.5, 2.7, 1.2, 0.45)",
        "c(3.5, 2.7, 1.2, 0.45)",
        "array([3.5 , 2.7 , 1.2 , 0.45], dtype=float32)",
        "[np.float64(3.5), np.float64(2.7), 1.2, 0.45,]",
        "[1] 3.50 2.70\n[3] 1.20 0.45\n",
        "[3.5, 2.7]\n[1.2, 0.45]\n",
    ],
)
def test_lists_lose_no_number(text, path):
    path.write_text(text)
    assert read_numbers(path).ravel().tolist() == [3.5, 2.7, 1.2, 0.45]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=30))
def test_printed_lists_read_back(values):
    for text in (json.dumps(values), np.array2string(np.array(values), floatmode="unique")):
        assert from_text(text).tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[3.5, 2.7, 1.2", "cut short"),
        ('{"y": [3.5, 2.7', "cut short"),
        ('{"y": [1], "y": [2]}', "'y' twice"),
        ("[[1, 2], [3]]", "differ in length"),
        ("y = [3.5, 2.7, 1.2, 0.45]", "not a"),
        ("data\n[3.5, 2.7, 1.2, 0.45]", "not a plain number"),
        ("site,n\nA,about 3\nB,4\n", "line 2, column n"),
        ("a,b\n3.5 ± 0.2,1\n2.7 ± 0.1,2\n", "line 2 has '3.5 ± 0.2'"),
        ("a,,b\n1,2,3\n4,5,6\n", "column 2 has numbers but no name"),
        ("y\n4\n<0.5\n", "below=0.5"),
    ],
)
def test_a_number_is_never_dropped(text, message, path):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        read_numbers(path)


class Planted:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(pickle.dumps(Planted())), "a pickle"),
        (lambda path: archive(path, np.save, arr=np.array([Planted()])), "Python objects"),
        (lambda path: archive(path, y=np.array([Planted()])), "Python objects"),
        (lambda path: path.write_bytes(gzip.compress(b"1,2,3")), "gzip"),
        (lambda path: path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99)), r"old \(.xls\)"),
        (lambda path: np.arange(1.0, 40).tofile(path), "binary"),
        (lambda path: workbook(path, {"a": [["y"], [1], ["=A2*2"], [3]]}), "row 3 has a formula"),
        (lambda path: workbook(path, {"a": [[1]], "b": [[2]]}), "data#a"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(write, message, path):
    write(path)
    with pytest.raises(ValueError, match=message):
        read_numbers(path)


@pytest.mark.parametrize("form", ["xlsx", "npz", "npy records", "parquet", "netcdf 3", "netcdf 4"])
@pytest.mark.filterwarnings("ignore")
def test_a_cut_file_is_called_damaged(form, path):
    WRITERS[form](cut := path.with_suffix(".xlsx"))
    cut.write_bytes(cut.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        read_numbers(cut)


def test_a_sheet_is_chosen_by_its_name_or_its_columns(path):
    workbook(path, {"a": [["x"], [1]], "b": [["y"], [2]]})
    assert read_numbers(f"{path}#b").tolist() == read_numbers(path, ["y"]).tolist() == [[2]]


def test_arrays_keep_their_shapes_and_labels(path):
    field = xr.DataArray(np.arange(6.0).reshape(2, 3), {"lat": [10, 20], "lon": [1, 2, 3]})
    xr.Dataset({"rain": field, "sd": field + 1}).to_netcdf(path, engine="h5netcdf")
    found = read_observations(path, besides=["sd"])
    assert found.values.equals(field) and found.others["sd"].equals(field + 1)
    path.write_text('{"peak": 3, "curve": [1, null]}')
    assert str(read_numbers(path)) == str({"peak": np.array(3.0), "curve": np.array([1, np.nan])})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("count\n52.5\n\n310.5\n", [[52.5], [np.nan], [310.5]]),
        ("count\n\n52.5\n310.5\n\n", [[np.nan], [52.5], [310.5]]),
        ("a,b\n1,2\n,\n3,4\n", [[1, 2], [np.nan, np.nan], [3, 4]]),
        ("count\n\n52.5\n\n310.5\n", [[52.5], [310.5]]),
        ("site,n\nA,1\n,\nB,2\n", [[1], [2]]),
        ("site,n\nA,NA\nB,2\n", [[np.nan], [2]]),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_an_empty_row_is_a_gap_where_gaps_are_allowed(text, expected, named, path):
    path.write_text(text)
    names = [name for name in text.split()[0].split(",") if name != "site"] if named else None
    assert np.array_equal(read_numbers(path, names, gaps=True), expected, equal_nan=True)


@pytest.mark.parametrize(
    "text",
    [
        "date,flag,y\n2020-01-01,,3.5\n2020-01-02,,2.7\n",
        "date,flag,y\n2020-01-01,E,3.5\n2020-01-02,,2.7\n",
        "date,y\n-,mg/l\n2020-01-01,3.5\n2020-01-02,2.7\n",
        "date,y\n,-\n2020-01-01,3.5\n2020-01-02,2.7\n",
        "date,y\n-,-\n2020-01-01,3.5\n2020-01-02,2.7\n",
        "date,y\nyyyy-mm-dd,-\n2020-01-01,3.5\n2020-01-02,2.7\n",
        "date;y\n;[m]\n2020-01-01;3,5\n2020-01-02;2,7\n",
        "y\n(mg)\n3.5\n2.7\n",
    ],
)
@pytest.mark.parametrize("options", [{}, {"gaps": True}, {"names": ["y"]}])
def test_flags_and_units_are_not_data(text, options, path):
    path.write_text(text)
    found = read_observations(path, **options)
    assert found.values.tolist() == [[3.5], [2.7]] and found.header == ["y"]


@pytest.mark.parametrize("units", ["h,-", "-,mg", "days,-", "-,individuals"])
def test_units_over_columns_of_numbers(units, path):
    path.write_text(f"t,ph\n{units}\n1,7.5\n2,7\n")
    found = read_observations(path)
    assert found.values.tolist() == [[1, 7.5], [2, 7]] and found.header == ["t", "ph"]


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d", "%Y/%m/%d"]
)
def test_dates_in_any_spelling_label_the_rows(spelling, path):
    dates = pd.to_datetime(["2020-01-02", "2020-01-13", "2020-02-01"])
    path.write_text("date,y\n" + "".join(f"{date:{spelling}},1\n" for date in dates))
    table = read_observations(path).table
    assert index_of(table, key_columns(table)).tolist() == dates.tolist()


def test_dates_that_could_be_read_two_ways_stay_text(path):
    path.write_text("date,y\n01/02/2020,1\n02/02/2020,2\n")
    with pytest.warns(UserWarning, match="day or with the month"):
        assert index_of(read_observations(path).table, [0])[0] == "01/02/2020"


def test_which_names_are_times():
    assert all(map(is_time_name, ["t", "Time (h)", "time_s", "DAY", "Date"]))
    assert not any(map(is_time_name, ["T", "T (K)", "time_to_peak", "x", "total"]))
