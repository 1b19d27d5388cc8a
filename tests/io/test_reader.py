import csv
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcpm.io.csv_writer import csv_text
from torchcpm.io.reader.file import TableFile
from torchcpm.io.reader.options import ReadOptions

TABLE = pd.DataFrame(
    {
        "dose (µg, daily)": [1.5, -2.25, np.nan, 1e-7],
        "n": [1, 2, 30, 4],
        "site name": ["Zürich", "a;b", "None", "c,d"],
    }
)
PLAIN = TABLE.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, labels=None, wanted=(), **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return TableFile(path, ReadOptions(**options), wanted).table(labels)

    return read


def saved(method, **options):
    stream = io.BytesIO()
    getattr(TABLE, method)(stream, **options)
    return stream.getvalue()


def padded():
    cells = (
        TABLE.astype(str).map(lambda cell: f"  {cell} ").rename(columns=lambda name: f" {name} ")
    )
    return cells.to_csv(index=False, sep="\t")


FORMS = {
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "index": TABLE.to_csv(),
    "all quoted": TABLE.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "write.table": TABLE.set_axis(range(1, 5)).to_csv(sep="\t", index_label=False),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "titles": "Study 7\nExported by A, B\n\n" + PLAIN,
    "padded title": "Study 7,,\n,,\n" + PLAIN,
    "blank rows": PLAIN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": PLAIN.replace("\n", ",\n"),
    "padded": padded(),
    "decomposed accents": unicodedata.normalize("NFD", PLAIN),
    "sep line": "sep=|\n" + TABLE.to_csv(index=False, sep="|"),
    "xlsx": saved("to_excel", index=False, startrow=2, startcol=1),
    "parquet": saved("to_parquet"),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{code: TABLE.to_csv(index=False, na_rep=code) for code in ("NA", "#N/A", ".", "null", "-")},
}


@pytest.mark.filterwarnings("ignore:.*row names")
@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    pd.testing.assert_frame_equal(
        read(FORMS[form]).reset_index(drop=True), TABLE, check_dtype=False
    )


@given(
    values=st.lists(st.floats(allow_nan=False), min_size=2, max_size=8),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_floats_come_back_exactly(tmp_path_factory, values, style):
    path = tmp_path_factory.mktemp("floats") / "table"
    pd.DataFrame({"a": values, "b": 0.5}).to_csv(path, index=False, sep=style[0], decimal=style[1])
    assert TableFile(path).table()["a"].tolist() == values


def test_rows_are_labelled_by_line_and_a_stray_word_stays_visible(read):
    table = read("title\na;b\n1,5;<0,5\n\nlost;2,5\n3;7\n")
    assert table["a"].to_dict() == {3: 1.5, 5: "lost", 6: 3}
    assert table["b"].tolist() == ["<0.5", 2.5, 7]


def test_large_integers_stay_exact(read):
    assert read(f"a,b\n{2**60 + 1},1\nNA,2\n")["a"][2] == 2**60 + 1


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ('a,b\n"1,234",1\n"2,500",2\n', "'1,234'.*row 2.*--decimal", {"decimal": "."}, 1234),
        ("a;b\n1.234;1\n2.500;2\n", "'1.234'.*--decimal", {"decimal": ","}, 1234),
        ("a\tb\n1.029\t1\n850\t2\n990\t3\n", "'1.029'.*--decimal", {"decimal": ","}, 1029),
        ("a;b\n1,5;1.5\n2;2\n", "mixes decimal marks", {"decimal": ","}, 1.5),
        ("1,2\n3,4\n5,6\n", "--header-row", {"header_row": 1}, 3),
        ("a,b\n1,Ѓ\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, 1),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, message, options, value):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options).iloc[0, 0] == value


def test_several_sheets_need_a_choice(read):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as book:
        TABLE.to_excel(book, sheet_name="one")
        TABLE[:2].to_excel(book, sheet_name="two")
    with pytest.raises(ValueError, match=r"'one', 'two'.*--sheet"):
        read(stream.getvalue())
    assert len(read(stream.getvalue(), sheet="two")) == 2


@pytest.mark.filterwarnings("ignore:.*blanked")
def test_declared_missing_codes(read):
    assert read("a,b\n-999.0,x\n2.5,unk\n", missing=("-999", "unk")).isna().to_numpy().tolist() == [
        [1, 0],
        [0, 1],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has 3 cells"),
        ("a,b\n1,2\n3\n6,7\n", "row 3 has 1 cells"),
        ('a,b\n1,2\n3,"x\n6,7\n', "never closed"),
        ("a,b\n1,éé\n2,".encode() + b"\xe9\n", "byte in row 3"),
        ('a,b\n1,"x\n2,y\n3,z"\n4,w\n', "quote in row 2 closes only in row 4"),
        ('a,b,c\n1,"x,5\n2,y",6\n4,w,7\n', "quote in row 2 closes only in row 3"),
        (FORMS["xlsx"][:900] + bytes(300) + FORMS["xlsx"][1200:], "damaged"),
        (b"PAR1 and no more", "damaged"),
        (b"PK\x03\x04 and no more", "not an xlsx"),
    ],
)
def test_broken_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_real_cell_of_several_lines_is_kept(read):
    assert read('a,b\n1,"seen, well\nsent home, at 5"\n2,x\n')["a"].tolist() == [1, 2]


@pytest.mark.filterwarnings("ignore:.*blanked")
def test_parquet_takes_declared_missing_codes(read):
    table = read(FORMS["parquet"], missing=("30", "-2.25", "None"))
    assert table.isna().sum().tolist() == [2, 1, 1] and table["n"].dtype == "Int64"


@pytest.mark.parametrize(
    ("cells", "known", "expected"),
    [
        (["250.1", "250.10", "NA"], [], ["250.1", "250.10", None]),
        (["01", "1", "-"], [], ["01", "1", None]),
        (["< 40", "50", "60"], [], ["< 40", "50", "60"]),
        (["None", "1", "2"], [], ["None", "1", "2"]),
        (["TRUE", "FALSE", ""], ["FALSE", "TRUE"], ["TRUE", "FALSE", None]),
        (["NA", "EU", "EU"], ["EU", "NA"], ["NA", "EU", "EU"]),
        (["0,5", "1", "1,5"], ["0.5", "1.0", "1.5"], ["0.5", "1.0", "1.5"]),
        (["10", "2,0", "2,0"], [], [10, 2, 2]),
    ],
)
def test_codes_are_neither_merged_nor_dropped(read, cells, known, expected):
    content = "a;b\n" + "".join(f"{cell};1,5\n" for cell in cells)
    column = read(content, {"a": known})["a"]
    assert [None if pd.isna(cell) else cell for cell in column] == expected


def test_a_usual_missing_code_can_be_exempted(read):
    assert read("a,b\nNA,1\nZA,2\n", not_missing=("NA",))["a"].tolist() == ["NA", "ZA"]


@pytest.mark.filterwarnings("ignore:.*taken as spare")
@pytest.mark.parametrize(
    "content", ["Study 7,draft\ny,g\n1,a\n2,b\n", "y,g,\n1,a,seen\n2,b,lost\n"]
)
def test_the_wanted_names_find_the_header(read, content):
    assert read(content, wanted=["y", "g"]).to_dict("list") == {"y": [1, 2], "g": ["a", "b"]}


@pytest.mark.parametrize(
    "content",
    [
        "x,note\n1.5,a; b\n2.5,c; d\n3.5,e; f\n",
        "x;2019\n1,5;1\n2,5;2\n3,5;3\n",
        "x\n1,5\n2,5\n3,5\n",
        "New patients\n\nx\n1.5\n2.5\n3.5\n",
        "Study,ABC\n\nid,x\n1,1.5\n2,2.5\n3,3.5\n",
        'x,answers\n1.5,1\n2.5,"1,2"\n3.5,2\n',
    ],
)
def test_the_wanted_column_settles_the_delimiter_the_header_and_the_mark(tmp_path, content):
    (tmp_path / "table").write_text(content)
    table = TableFile(tmp_path / "table", wanted=["x"]).table(used=["x"])
    assert table["x"].tolist() == [1.5, 2.5, 3.5]


def test_spaces_as_delimiters_and_in_names(read):
    assert read("a  b\n1   2\n3 4\n", wanted=["a", "b"])["b"].tolist() == [2, 4]
    assert read("a  b,c  d\n1,2\n", wanted=["a  b", "c d"]).columns.tolist() == ["a  b", "c d"]


def test_written_text_cannot_become_a_formula():
    table = pd.DataFrame({"=name": ["=1+1", " @x", "-1+y", "a;=b", "-2"], "value": -1.5})
    header, *rows = csv.reader(io.StringIO(csv_text(table)))
    assert header[0] == "'=name" and rows[0][1] == "-1.5"
    assert [row[0] for row in rows] == ["'=1+1", "' @x", "'-1+y", "a;=b", "-2"]
    assert '"a;=b"' in csv_text(table)


@given(
    notes=st.lists(st.text('a ,;§"\n', max_size=8).map("x{}x".format), min_size=2, max_size=5),
    delimiter=st.sampled_from(",;\t§"),
    padding=st.sampled_from(["", " "]),
)
def test_a_quoted_cell_is_kept_as_it_is(notes, delimiter, padding):
    rows = [
        f'{i}{delimiter}{padding}"' + note.replace('"', '""') + '"' for i, note in enumerate(notes)
    ]
    text = io.StringIO("\n".join([f"id{delimiter}note", *rows]))
    assert TableFile(text, ReadOptions(delimiter)).table()["note"].tolist() == notes
