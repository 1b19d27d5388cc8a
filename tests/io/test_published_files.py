"""Files as laboratories, spreadsheets and other packages write them."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import torchcpm
from tests.support import close

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": RANDOM.integers(20, 80, 40), "y": RANDOM.lognormal(size=40).round(2)})
PLAIN = TABLE.to_csv(index=False)
HEAD, *LINES = PLAIN.splitlines()
NAMED = ["id,age,y", *(f"P{i},{line}" for i, line in enumerate(LINES))]


def read(content, *columns, **options):
    content = "\n".join(content) if isinstance(content, list) else content
    stream = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    return torchcpm.read_table(stream, columns or None, **options)


def written(method, **options):
    getattr(TABLE, method)(stream := io.BytesIO(), **options)
    return stream.getvalue()


def zipped(*names):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, PLAIN)
    return stream.getvalue()


SILENT = {
    **{each.__name__: each.compress(PLAIN.encode()) for each in (gzip, bz2, lzma)},
    "zip": zipped("data/a.csv", "__MACOSX/._a.csv"),
    "feather": written("to_feather"),
    **{f"stata {v}": written("to_stata", write_index=False, version=v) for v in (114, 118)},
    "tabs and spaces": [
        "age\ty",
        *(" " + x.replace(",", " \t"[i % 2] * 3) for i, x in enumerate(LINES)),
    ],
    "a trailing comma beside an ID": ["n,age,y", *(f"{i},{x}," for i, x in enumerate(LINES, 1))],
    "a Total among categories": [
        "part,age,y",
        *(f"{['Free', 'Total'][i % 2]},{x}" for i, x in enumerate(LINES)),
    ],
    "all quoted, with a trailing comma": [
        '"site","age","y"',
        *(f'"{100 + i}","' + x.replace(",", '","') + '",' for i, x in enumerate(LINES)),
    ],
    "labels that start like statistics": [
        *NAMED[:-2],
        f"Media A,{LINES[-2]}",
        f"Maximum dose,{LINES[-1]}",
    ],
    "a person called Max": [*NAMED[:-1], f"Max,{LINES[-1]}"],
    "a cell of two lines": ["note,age,y", *(f'"a\nb",{x}' for x in LINES)],
}
NOTED = {
    "units": ([HEAD, "years,µg/L", *LINES], "row 2: a row of units"),
    "two rows of units": ([HEAD, "5n,10n", ",(ppb)", *LINES], "row 2, 3: a row of units"),
    "the header again": ([HEAD, *LINES[:9], "", HEAD, *LINES[9:]], "row 12: the header again"),
    "summaries": ([*NAMED, "", "Mean,50,1.2", "SD,3,4", "n,40,40"], "43, 44, 45: a summary row"),
    "a label among the numbers": ([HEAD, *LINES, "Total:,55.5"], "row 42: a summary row"),
    "unlabelled sums": ([HEAD, *LINES, ",".join(map(str, TABLE.sum()))], "row 42: the sums"),
    "a footnote": ([*NAMED, "", "Source: the county laboratory"], "row 43: a note"),
    "write.table": (
        ['"age" "y"', *(f'"{i}" ' + x.replace(",", " ") for i, x in enumerate(LINES, 1))],
        "row names",
    ),
    "its rows named": (
        ['"age"\t"y"', *(f'"car {i}"\t' + x.replace(",", "\t") for i, x in enumerate(LINES))],
        "row names",
    ),
    "unknown statistics": (
        [*NAMED, "Mean,50,1", "S.D.,3,4", "LOD,,0.1", "%CV,9,9"],
        "42, 43, 44, 45: a summary",
    ),
    "short labels": ([*NAMED, "n,40,40", "Min,20,0.1", "Max,80,9"], "42, 43, 44: a summary"),
    "a longer label that adds up": (
        [*NAMED, "Total north and south," + ",".join(map(str, TABLE.sum()))],
        "row 42: the sums",
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SILENT)
def test_a_form_reads_as_the_plain_table(form):
    close(read(SILENT[form], "age", "y"), TABLE, 0)


@pytest.mark.parametrize("form", NOTED)
def test_what_is_not_data_is_left_out_with_a_note(form):
    content, note = NOTED[form]
    with pytest.warns(UserWarning, match=note):
        close(read(content, "age", "y"), TABLE, 0)


def test_rows_keep_their_lines_whatever_lies_between():
    lines = ["a,b", '1,"two', 'lines"', "", "2,x,", ",", "3,y"]
    assert read(lines, "a")["a"].to_dict() == {2: 1, 5: 2, 7: 3}


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ([HEAD, *NAMED[1:]], "--row-names", {"row_names": True}),
        (
            [HEAD, *(f"{3 * i},{x}" for i, x in enumerate(LINES))],
            "--row-names",
            {"row_names": True},
        ),
        (
            ["day,age,y", *(f"{i},{x},ok" for i, x in enumerate(LINES, 1))],
            "--no-row-names",
            {"row_names": False},
        ),
        (["age,y,", *NAMED[1:]], "--row-names", {"row_names": True}),
        (
            ["id,age,y", *(f"{i},{x},seen" for i, x in enumerate(LINES))],
            "--no-row-names",
            {"row_names": False},
        ),
        ([*NAMED[:5], "page 2", *NAMED[5:]], "row 6 has 1 cells.*--skip-rows", {"skip_rows": [6]}),
    ],
)
def test_a_doubtful_layout_names_the_flag_that_settles_it(content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content, "age", "y")
    close(read(content, "age", "y", **options), TABLE, 0)


@pytest.mark.parametrize("columns", [("y",), ()])
@pytest.mark.parametrize(("code", "delimiter", "group"), [('"1,3"', ",", ","), ("250.0", ";", ".")])
def test_only_real_evidence_settles_the_decimal_mark(columns, code, delimiter, group):
    loads = 2000 + 37 * np.arange(40)
    lines = [
        f"code{delimiter}y",
        *(
            f'{code}{delimiter}"{y:,}"'.replace(f"{y:,}", f"{y:,}".replace(",", group))
            for y in loads
        ),
    ]
    with pytest.raises(ValueError, match="--decimal"):
        read(lines, *columns)
    close(read(lines, "y", decimal=".,"[group == "."])["y"], loads)


def test_a_missing_code_can_be_tied_to_a_column_and_is_reported():
    with pytest.warns(UserWarning, match="blanked 1 in 'age'.$"):
        assert read("age,y\n99,99\n5,99.0\n", missing={"age": 99}).count().tolist() == [1, 2]
    with pytest.warns(UserWarning, match="1 in 'age', 2 in 'y'"):
        read("age,y\n99,99\n5,99.0\n", missing=99)
    with pytest.raises(ValueError, match="no such column"):
        read(PLAIN, missing=["Age=99"])


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (["0,5 U;;", "ND (0,2);;", "3 J;;"], {"limit": 9}),
        (["ND;0,5;", "<LOD;0,2;", "3;;"], {"limit": "lod"}),
        (["0,5;;U", "0,2;;<", "3;;J"], {"flag": "q"}),
        (["0;0,5;N", ";0,2;N", "3;0,2;Y"], {"flag": "q=N", "limit": "lod"}),
        (["0,5;;FALSE", "0,2;;FALSE", "3;;TRUE"], {"flag": "q=FALSE"}),
    ],
)
def test_non_detects_are_censored_at_their_limits(rows, options):
    y = torchcpm.Censored.from_text(read(["y;lod;q", *rows], outcome="y", **options)["y"])
    assert y.low.tolist() == [-np.inf, -np.inf, 3]
    close(y.high, [0.5, 0.2, 3], 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"limit": "lod"}, r"no limit \(row 3\)"), ({"flag": "q"}, "--flag q=CODE")],
)
def test_a_missing_limit_or_an_unclear_flag_is_asked_for(options, message):
    with pytest.raises(ValueError, match=message):
        read("y,lod,q\nND,1,Y\nBDL,,Y\n3,1,N\n", outcome="y", **options)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labels_and_missing_codes_of_stata_and_spss(kind, tmp_path):
    table = pd.DataFrame({"pain": [3, 1, 2, 9.0], "age": [30, 99, 50, np.nan]})
    labels = {"pain": {1: "mild", 2: "bad", 3: "awful", 9: "refused"}, "age": {99: "unknown"}}
    more = {"missing_ranges": {"pain": [9]}} if kind == "sav" else {}
    getattr(pyreadstat, f"write_{kind}")(
        table, str(tmp_path / "f"), variable_value_labels=labels, **more
    )
    with pytest.warns(UserWarning) as notes:
        found = torchcpm.read_table(tmp_path / "f", missing=[] if more else ["pain=refused"])
    assert "99 = unknown" in str(notes[0].message) and found["age"].count() == 3
    assert found["pain"].cat.codes.tolist() == [2, 0, 1, -1] and found["pain"].cat.ordered
    assert torchcpm.read_table(tmp_path / "f", value_labels=False)["pain"][1] == 3


def test_a_sas_transport_file_keeps_its_zeros(tmp_path):
    table = pd.DataFrame({"a": [0, 1.5, np.nan], "b": ["x", "", "yz"]})
    pyreadstat.write_xport(table, str(tmp_path / "f"), file_format_version=5)
    found = torchcpm.read_table(tmp_path / "f")
    assert found["a"].dropna().tolist() == [0, 1.5] and found["b"].dropna().tolist() == ["x", "yz"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped("a.csv", "b.csv"), "'a.csv', 'b.csv'"),
        (gzip.compress(b"RDX3\nX\n"), "an R workspace"),
        (SILENT["gzip"][:50], "damaged"),
        (SILENT["stata 118"][:300], "not a Stata file"),
    ],
    ids=range(4),
)
def test_other_files_are_refused_by_name(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.filterwarnings("error")
def test_data_that_only_resembles_units_or_a_sum_is_kept():
    sites = [f"{'AB'[i % 2]},{i}" for i in range(10)]
    assert read(["site,y", "A,TNTC", *sites])["y"][2] == "TNTC"
    assert len(read(["id,y", *(f"S{i},{y}" for i, y in enumerate([1, 2, 1, 3, 1, 2, 10]))])) == 7
    assert len(read([*NAMED, "Total,1,2"], keep_rows=[42])) == 41


def test_a_missing_code_is_read_with_the_files_own_marks():
    with pytest.warns(UserWarning, match="blanked 1 in"):
        assert read("y\n9999\n9.999\n0.5\n", missing="9,999")["y"].dropna().tolist() == [9.999, 0.5]


def test_combined_qualifiers_are_understood_and_unknown_ones_listed():
    with pytest.warns(UserWarning, match="marked 'R' in 'q' count as detected"):
        table = read('y,q\n1,U*\n2,"U,H"\n3,LT\n4,R\n5,J\n', outcome="y", flag="q")
    assert table["y"].tolist() == ["<1.0", "<2.0", "<3.0", 4, 5]


def test_a_workbooks_formats_and_uncomputed_formulas():
    book = openpyxl.Workbook()
    for row in (["y", "z"], [3.25, 1], [4.5, "=1+1"], [5, 2]):
        book.active.append(row)
    book.active["A2"].number_format = '"<"0.00'
    book.save(stream := io.BytesIO())
    with pytest.warns(UserWarning, match="never computed"):
        assert read(stream.getvalue())["y"].tolist() == ["<3.25", 4.5, 5]


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", " "])
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("first", ["age", "year"])
@pytest.mark.parametrize("notes", [0, 3, 40])
@pytest.mark.parametrize("name", ["{}", "{}1", "r{}", "{}.1"])
def test_row_names_never_shift_columns_without_a_word(
    delimiter, quote, first, notes, name, recwarn
):
    if delimiter == " " and not (quote and name in ("{}", "{}1")) and notes == 0:
        return  # Nothing then tells the file from one with no row names.

    def line(*cells):
        return delimiter.join(
            f"{quote}{c}{quote}" if isinstance(c, str) and c else str(c) for c in cells
        )

    labels = [(name if "." not in name or i == 7 else "{}").format(i + 1) for i in range(40)]
    rows = zip(labels, *map(TABLE.get, TABLE), ["ok"] * notes + [""] * (40 - notes), strict=True)
    lines = [line(first, "y", "note"), *(line(*row) for row in rows), ""]
    try:
        is_right = read(lines, first, "y")["y"].tolist() == TABLE["y"].tolist()
    except ValueError:
        return
    assert is_right or any("--row-names" in str(each.message) for each in recwarn)
