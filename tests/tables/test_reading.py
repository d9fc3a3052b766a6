import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lfi_torch as lfi
from lfi_torch.tables.numbers import format_number, parse_number
from lfi_torch.tables.reading import read_observations

CLEAN = "débit,z,y1,y2\n0.5,12,1.25,-3\n0.75,14,2e-3,40.5\n"
NUMBERS = [[0.5, 12, 1.25, -3], [0.75, 14, 0.002, 40.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    **{name: CLEAN.encode(name) for name in ["cp1252", "mac_roman", "cp850"]},
    "decimal commas": EUROPEAN.encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t").encode("utf-16"),
    "quoted decimal commas": (
        '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"'
    ).encode(),
    "aligned spaces": ("  " + CLEAN.replace(",", "   ")).encode(),
    "padding": CLEAN.replace(",", " , ").encode(),
    "title": ("Results of run 7, March\n\n" + CLEAN).encode(),
    "excel's hint": ("sep=;\n" + EUROPEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "upper case": CLEAN.upper().encode(),
    "savetxt": ("# " + CLEAN.replace(",", " ")).encode(),
    "remarks": CLEAN.replace("y2", "y2,remarks")
    .replace(",-3", ",-3,seen")
    .replace("40.5", "40.5,")
    .encode(),
    "full-width digits": CLEAN.replace("0.5,12", "０．５,１２").encode(),
    "typeset minus": CLEAN.replace(",-3", ",−3").encode(),
}
HEADED_FORMS = {
    "other order": "y2,z,y1,débit\n-3,12,1.25,0.5\n40.5,14,2e-3,0.75\n".encode(),
    "pandas index": ",débit,z,y1,y2\n0,0.5,12,1.25,-3\n1,0.75,14,2e-3,40.5\n".encode(),
    "decomposed accent": CLEAN.replace("é", "e\u0301").encode(),
}


def read_numbers(path, names=None, **options):
    return read_observations(path, names, **options).values


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("form", FORMS | HEADED_FORMS)
def test_simulations_read_as_the_clean_file_does(form, saved):
    table = lfi.Simulations.from_csv(saved((FORMS | HEADED_FORMS)[form]), ["débit", "z"])
    assert np.hstack([table.theta, table.summaries]).tolist() == NUMBERS


@pytest.mark.parametrize("form", FORMS)
def test_observations_read_as_the_clean_file_does(form, saved):
    assert read_numbers(saved(FORMS[form])).tolist() == NUMBERS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3,8,26", [[3, 8, 26]]),
        ("3, 8", [[3, 8]]),
        ("3 8\n5 6", [[3, 8], [5, 6]]),
        ("0.5", [[0.5]]),
        ("cases\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("Influenza 1978\nin bed\n3\n8\n", [[3], [8]]),
        ("y2,y10,y1\n2,10,1\n", [[1, 2, 10]]),
        ('n,m\n"1,234.5",2\n', [[1234.5, 2]]),
        ("n;m\n1.234,5;2\n", [[1234.5, 2]]),
    ],
)
def test_bare_numbers(text, expected, saved):
    assert read_numbers(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,7\n", "two numbers, or one with a decimal comma"),
        ("a\tb\n1,234\t5\n", "line 2 has '1,234'"),
        ("a;b\n1.234;5\n", "thousands"),
        ("a;b\n1,5;2.5\n", "one decimal mark"),
        ("1.5,2,x\n3,4,5\n", "line 1, column 3, 'x' is not a number"),
        ("a,b\n1.5,\n2,3\n", "line 2, column b needs a finite number"),
        ("a,b\n1.5,2\n3\n", "line 3 has 1 cells"),
        ("cases\nn/a\n8\n", "'n/a', which could be a header or a faulty value"),
        ("cases\nabout 3\n8\n", "faulty value"),
        ("a,b\nNA,2.5\n3,4\n", "line 2, column a needs a finite number"),
        ("a,b\n#DIV/0!,2.5\n3,4\n", "line 2, column a needs a finite number"),
        ("a;b\n<0,5;2\n3;4\n", "line 2, column a, '<0,5' is not a number"),
        ("a,b,c\nn.d.,n.d.,1.5\n3,4,5\n", "line 2, column a, 'n.d.' is not a number"),
        ("Level, mg/l\n52,5\n190,25\n", "one with a decimal comma under the name 'Level, mg/l'"),
        ("", "no numbers"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_doubtful_observations_name_the_cause(text, message, saved):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read_numbers(saved(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,q,y\n1,2,3\n", r"names the columns \['a', 'z'\].*'q'"),
        ("a,z,z,y\n1,2,3,4\n", "2 columns are called 'z'"),
        ("a,z,mean,sd\n1,2,3,4\n", "order is not known"),
        ("a,z,y\n1,5,2,5,3,5\n", "line 2 has 6 cells"),
        ("a,z,y\n1,,3\n", "line 2, column z"),
    ],
)
def test_doubtful_simulations_name_the_cause(text, message, saved):
    with pytest.raises(ValueError, match=message):
        lfi.Simulations.from_csv(saved(text), ["a", "z"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\nNA,2.5\n3,4\n", [[np.nan, 2.5], [3, 4]]),
        ("a,b\nNA,NA\n,1.5\n3,4\n", [[np.nan, np.nan], [np.nan, 1.5], [3, 4]]),
        ("cases\nNA\n8\n", [[np.nan], [8]]),
    ],
)
def test_a_first_row_with_a_gap_is_kept(text, expected, saved):
    assert np.array_equal(read_numbers(saved(text), gaps=True), expected, equal_nan=True)


def test_named_columns_set_the_order_and_blanks_are_failures(saved):
    table = lfi.Simulations.from_csv(
        saved("sd,a,mean,note\n4,1,3,x\n,2,NA,y\n"), ["a"], ["mean", "sd"]
    )
    assert table.summaries[0].tolist() == [3, 4] and table.failed.tolist() == [False, True]


def test_csv_round_trip_keeps_text_as_text(tmp_path):
    names, error = ["=cmd()", 'a,"b"'], "@Traceback\nline, two"
    table = lfi.Simulations(
        [[0.1, -1e-300], [3, 4]], [[1 / 3], [np.nan]], names=names, errors={1: error}
    )
    table.to_csv(tmp_path / "t.csv")
    text = (tmp_path / "t.csv").read_text()
    assert text.startswith("'=cmd()") and "'@Traceback" in text
    back = lfi.Simulations.from_csv(tmp_path / "t.csv")
    assert back.names == names and back.errors == {1: error}
    assert back.theta.tolist() == table.theta.tolist() and back.summaries[0, 0] == 1 / 3


@given(st.floats(allow_nan=False))
def test_numbers_survive_text(value):
    assert parse_number(format_number(value)) == value
    assert parse_number(format_number(value).replace(".", ","), ",") == value


DATES = [
    "2020-01-05",
    "05/01/2020",
    "5.1.2020",
    "Jan 5",
    "5 Jan 2020",
    "2020-01-05 10:30",
    "20200105",
]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("label", [*DATES, "Lake Tahoe", "Site 4", '"Jan 5, 2020"'])
def test_dates_and_names_beside_one_column_of_values(label, delimiter, saved):
    rows = [f"{label}{delimiter}{count}\n" for count in (3, 8, 26)]
    assert read_numbers(saved(f"date{delimiter}count\n" + "".join(rows))).tolist() == [
        [3],
        [8],
        [26],
    ]
    if not label.isdigit():
        for header in ("", f"where{delimiter}count\n"):
            assert read_numbers(saved(header + "".join(rows))).tolist() == [[3], [8], [26]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"a" "b"\n"1" 0.5 2\n"2" 1.5 4\n', [[0.5, 2], [1.5, 4]]),
        ('"x"\n"7" 0.5\n"9" 1.5\n', [[0.5], [1.5]]),
        ('"x"\n"1",5\n"2",25\n', [[5], [25]]),
        ("a\tb\n1\t0.5\t2\n2\t1.5\t4\n", [[0.5, 2], [1.5, 4]]),
        ('"","a"\n"1",0.5\n"2",1.5\n', [[0.5], [1.5]]),
        (",0\n0,1.5\n1,2.5\n", [[1.5], [2.5]]),
        ("q95,q50,q5\n9,5,1\n", [[9, 5, 1]]),
        ("2020 survey\ncount\n3\n8\n", [[3], [8]]),
        ("2020 survey of hares\na,b\n3,4\n", [[3, 4]]),
        ("2020,survey\na,b\n3,4\n", [[3, 4]]),
        ("2020\na;b\n3;4\n", [[3, 4]]),
        ("site,n,note\nA,3,\nB,4,late\n", [[3], [4]]),
        ("site,n,notes\nA,3,\nB,4,\n", [[3], [4]]),
    ],
)
def test_labels_and_titles_do_not_become_data(text, expected, saved):
    assert read_numbers(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1.5\n2.5\n", "the header that pandas writes"),
        ("0,1,2\n4,5,6\n", "the header that pandas writes"),
        ("n,share\n3,12%\n4,15%\n", "line 2, column share, '12%' is not a number. Take the unit"),
        ("share\n12.5 %\n15 %\n", "line 2, column share, '12.5 %' is not a number"),
        ("a,b\n<0.5,2\n", "line 2, column a, '<0.5' is not a number"),
        ("a,b\n1.5,\n", "line 2, column b needs a finite number"),
        ("n\n#DIV/0!\n3\n", "'#DIV/0!', which could be a header or a faulty value"),
        ("date,a,b\nJan 5,3,about 1\nJan 6,4,2\n", "line 2, column b, 'about 1' is not"),
        ("site,n\nA,3\nB,4\nTotal,7\n", "line 4 is the total of the others"),
        ("a,b\nNA,2\n", "line 2, column a needs a finite number"),
        ("date,n\nJan 5,NA\nJan 6,3\n", "line 2, column n needs a finite number"),
        ("date,n\nJan 5,\nJan 6,3\n", "line 2, column n needs a finite number"),
        ("n\n<0.5\n3\n", "'<0.5', which could be a header or a faulty value"),
    ],
)
def test_what_cannot_be_told_is_refused_with_its_cause(text, message, saved):
    with pytest.raises(ValueError, match=message):
        read_numbers(saved(text))


def test_counts_that_start_at_zero_are_data_with_a_warning(saved):
    with pytest.warns(UserWarning, match="It is read as data"):
        assert read_numbers(saved("0\n3\n8\n")).tolist() == [[0], [3], [8]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [('n\n""\n3\n', [[np.nan], [3]]), ("a,b\n1.5,\n2,\n", [[1.5, np.nan], [2, np.nan]])],
)
def test_gaps_keep_their_row_and_column(text, expected, saved):
    assert np.array_equal(read_numbers(saved(text), gaps=True), expected, equal_nan=True)


def test_bookkeeping_columns_are_no_results(saved):
    path = saved("id,seed,run,a,mean,notes\n0,77,1,0.5,3,\n1,78,2,0.6,4,\n")
    assert lfi.Simulations.from_csv(path, ["a"]).summaries.tolist() == [[3], [4]]
    path = saved('"a" "y1" "y2"\n"1" 0.5 3 4\n')
    assert lfi.Simulations.from_csv(path, ["a"]).summaries.tolist() == [[3, 4]]


def test_a_table_is_refused_once_it_passes_the_limit(saved):
    path = saved("a,y\n" + "0.5,1\n" * 10_200 + '"never closed' + "x" * 200_000)
    problem = lfi.Problem({"a": stats.uniform()}, None, 1.0)
    with pytest.raises(ValueError, match="more than 10,000 rows"):
        lfi.infer(problem, budget=0, simulations=path)


def test_a_series_of_integers_from_pandas_has_no_decimal_commas(saved):
    assert read_numbers(saved(",0\n0,5\n1,6\n2,7\n")).tolist() == [[5], [6], [7]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n5*,1\n6*,2\n", "line 2, column x"),
        ("<LOD\n5\n6\n", "a header or a faulty value"),
        ("x\n1 234\n2 345\n", "a space between its thousands"),
    ],
)
def test_marked_or_grouped_numbers_are_not_dropped(text, message, saved):
    with pytest.raises(ValueError, match=message):
        read_numbers(saved(text))
