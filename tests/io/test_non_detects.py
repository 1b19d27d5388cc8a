"""However a non-detect is written, it is censored at the limit that is closest to its row."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.formatting.rule import Rule
from openpyxl.styles.differential import DifferentialStyle
from openpyxl.styles.numbers import NumberFormat

import torchcpm
from tests.support import close
from torchcpm import Censored

FORMS = (
    "ND 0.1|ND0.1|nd 0.1|N.D. 0.1|ND (0.1)|ND(<0.1)|ND < 0.1|ND [0.1]|ND @ 0.1|ND: 0.1|ND .1"
    "|BDL 0.1|<LOD (0.1)|< LOQ 0.1|not detected (0.1)|0.1 ND|0.1 (U)|<0.1 U"
)


def read(text, **options):
    return torchcpm.read_table(io.StringIO(text), **options)


def limits_in(column):
    y = Censored.from_text(column)
    return np.round(y.high[y.low.isinf()].tolist(), 5).tolist()


def workbook(values, styles=(), change=None):
    book = openpyxl.Workbook()
    for row in [["id", "y"], *enumerate(values)]:
        book.active.append(row)
    for i, style in enumerate(styles):
        book.active.cell(i + 2, 2).number_format = style
    if change:
        change(book.active)
    book.save(stream := io.BytesIO())
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("form", FORMS.split("|"))
def test_a_limit_in_the_cell_is_read_with_either_mark(form):
    for cell, detected in ((form, "2.5"), (re.sub(r"\.(?=1)", ",", form), "2,5")):
        text = "x;y\n" + f"1;{cell}\n" * 3 + f"2;{detected}\n"
        assert limits_in(read(text, outcome="y", limit=9)["y"]) == [0.1] * 3


def test_names_and_ranges_are_not_limits():
    table = read("ND1,ND2,site\n1,2,ND 1\n3,4,ND 2\n")
    assert table.to_dict("list") == {"ND1": [1, 3], "ND2": [2, 4], "site": ["ND 1", "ND 2"]}
    with pytest.raises(ValueError, match="cannot be read"):
        Censored.from_text(["ND-0.5", "1"])


@pytest.mark.parametrize(
    ("rows", "limit", "expected", "note"),
    [
        ("0.5,U, 0.2,U, ,U, ND,, 0,U,", 1, [0.5, 0.2, 1, 1, 1], "only for rows with no limit"),
        ("0.5,U, 0.5,U,", 0.1, [0.5, 0.5], "only for rows with no limit"),
        ("<0.5,U, ND(0.2),U, ND,U,", 1, [0.5, 0.2, 1], None),
        ("<0.5,U,1 ND,U,2 0.3,U,", "lod", [0.5, 2, 0.3], None),
        ("0.25,U,0.5 1,U,2", "lod", [0.5, 2], "limits in 'lod' are used"),
        ("0.2,U, 0.2,U,", 0.28, [0.28, 0.28], "stand-in"),
        ("-1,U, 0.28,U,", 0.28, [0.28, 0.28], None),
    ],
)
def test_a_limit_never_replaces_a_rows_own(rows, limit, expected, note, recwarn):
    text = "\n".join(["y,q,lod", *rows.split(), "3,,"])
    assert limits_in(read(text, outcome="y", limit=limit, flag="q")["y"]) == expected
    assert [note in str(each.message) for each in recwarn] == [True] * bool(note)


def test_float32_results_limits_and_flags_are_their_decimals():
    table = pd.DataFrame({"y": [0.28, 0.7, np.nan], "lod": [0.28, 0.7, 0.7], "q": [0.1, 0, 0.1]})
    stream = io.BytesIO(table.astype("float32").to_parquet())
    read = torchcpm.read_table(stream, outcome="y", limit="lod", flag="q=0.10")
    assert read["y"].tolist() == ["<0.28", 0.7, "<0.7"]
    narrow = Censored.from_text(["ND", "<0.28"], np.float32(0.28))
    assert narrow.high[0] == narrow.high[1]


@pytest.mark.parametrize("limit", [np.inf, [1, 2, 3], {1}])
def test_a_limit_must_be_a_finite_number(limit):
    with pytest.raises(ValueError, match="--limit is"):
        read("x,y\n1,ND\n2,3\n", outcome="y", limit=limit)


@pytest.mark.parametrize(
    ("style", "value", "limits"),
    [
        ('[Red]"<"0.0', 0.5, [0.5]),
        ('"< "General', 0.5, [0.5]),
        (r"_(\<* #,##0.00_)", 2, [2]),
        ('"≤"0.0', 0.5, [0.5]),
        ('0.0" U"', 0.5, [0.5]),
        ('"ND ("0.0")"', 0.5, [0.5]),
        ('[<=0.5]"<"0.0;0.0', 0.5, [0.5]),
        ('[<=0.5]"<"0.0;0.0', 0.6, []),
        ('[<0.5]"<0.5";0.0', 0.2, [0.5]),
        ('0.0;"<"0.0', -0.5, [0.5]),
        ('0.0;"<"0.0', 0.5, []),
        ('0.0;-0.0;"ND"', 0, [9]),
        ('0.0" U/L"', 0.5, []),
        ("[$€-407] 0.00", 0.5, []),
    ],
)
def test_a_number_format_may_show_a_non_detect(style, value, limits):
    table = torchcpm.read_table(workbook([value, 1.7, 2.4], [style]), outcome="y", limit=9)
    assert limits_in(table["y"]) == limits


def test_a_u_after_every_number_is_a_unit():
    close(torchcpm.read_table(workbook([4, 1.5, 2], ['0" U"'] * 3))["y"], [4, 1.5, 2])


def test_conditional_formatting_that_shows_non_detects_is_reported():
    style = DifferentialStyle(numFmt=NumberFormat(200, '"<"0.0'))
    rule = Rule("cellIs", operator="lessThan", formula=["1"], dxf=style)
    book = workbook([0.5, 1.7], change=lambda page: page.conditional_formatting.add("B2:B3", rule))
    with pytest.warns(UserWarning, match="Conditional formatting"):
        torchcpm.read_table(book)


def test_a_comma_in_a_limit_among_true_numbers():
    numbers = [1.125 + i for i in range(30)]
    assert torchcpm.read_table(workbook(["<0,8", *numbers]))["y"].tolist() == ["<0.8", *numbers]
    with pytest.raises(ValueError, match="--decimal"):
        torchcpm.read_table(workbook(["<1,250", *numbers]))
    with pytest.raises(ValueError, match="--decimal"):
        Censored.from_text(["<0,8", 1.5])


def test_a_stray_cell_far_away_is_measured_first():
    book = workbook([1.5, 2.5], change=lambda page: page.cell(10**5, 16000, "x"))
    with pytest.raises(ValueError, match="100,000 rows of 16,000 columns"):
        torchcpm.read_table(book)
