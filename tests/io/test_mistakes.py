"""Wrong arguments and oversized files get an error that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import torchcpm
from torchcpm.io import limits
from torchcpm.lightning import TableDataModule

TEXT = "x,y,place\n1,2.5,NA\n2,-9,ZA\n3,4.5,NA\n4,1.5,ZA\n"
LONG = b"x,y\n" + b"1.25,2.25\n" * 2000


def read(content=TEXT, **options):
    stream = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    return torchcpm.read_table(stream, **options)


def zipped(content, name="t.csv"):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_file_is_held_to_the_limit(pack, monkeypatch, tmp_path):
    (tmp_path / "t").write_bytes(pack(LONG))
    monkeypatch.setenv(limits.VARIABLE, "1e4")
    for source in (tmp_path / "t", io.BytesIO(pack(LONG))):
        with pytest.raises(ValueError, match=f"limit of 10,000 bytes.*{limits.VARIABLE}"):
            torchcpm.read_table(source)
    monkeypatch.setenv(limits.VARIABLE, "1e5")
    assert len(torchcpm.read_table(tmp_path / "t")) == 2000


def test_the_default_limit_bounds_expansion(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 2**34)
    packed = [None, 10, 10**7, 10**9]
    assert [limits.most_bytes(size) for size in packed] == [2**32, 2**29, 10**9, 2**32]


def test_a_model_file_is_held_to_the_limit(monkeypatch, tmp_path):
    (tmp_path / "m").write_bytes(zipped(b" " * 10**5, "content.json"))
    monkeypatch.setenv(limits.VARIABLE, "1e4")
    with pytest.raises(ValueError, match="limit of 10,000 bytes"):
        torchcpm.load(tmp_path / "m")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header_row": "2"}, "--header-row '2'"),
        ({"header_row": -1}, "--header-row -1"),
        ({"skip_rows": [2.5]}, "--skip-rows 2.5"),
        ({"keep_rows": [np.nan]}, "--keep-rows nan"),
        ({"sheet": 0}, "sheet is 0"),
        ({"delimiter": '"'}, "--delimiter"),
        ({"row_names": "no"}, "row_names is 'no'"),
        ({"outcome": ["y"], "limit": 1}, "outcome is"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        read(**options)


def test_a_wrong_source_or_keyword_is_named():
    with pytest.raises(ValueError, match="source is a DataFrame"):
        torchcpm.read_table(pd.DataFrame())
    with pytest.raises(TypeError, match="na_values"):
        read(na_values=9)


@pytest.mark.filterwarnings("ignore:.*blanked")
@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: {one}, lambda one: np.array([one])])
def test_codes_and_rows_come_singly_or_in_any_collection(wrap):
    options = {"missing": wrap(-9), "not_missing": wrap("NA"), "skip_rows": wrap(5)}
    table = read(columns=pd.Index(["y", "place"]), **options)
    assert table.count().to_dict() == {"y": 2, "place": 3}
    module = TableDataModule("t.csv", "y", **options).read_options
    assert (module.missing, module.not_missing, module.skip_rows) == (("-9",), ("NA",), (5,))


@pytest.mark.filterwarnings("ignore:.*blanked")
def test_a_code_given_as_a_number_ignores_the_files_marks():
    table = read("x;y\n1;9,999\n2;9.999\n3;0,5\n", missing=9.999, decimal=",")
    assert table["y"].dropna().tolist() == [9999, 0.5]


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("北京市", "gbk")])
def test_another_code_page_is_doubted(word, encoding):
    content = f"site,y\n{word},1\nb,2\n".encode(encoding)
    with pytest.warns(UserWarning, match="--encoding"):
        read(content)
    assert read(content, encoding=encoding)["site"][2] == word


@pytest.mark.filterwarnings("error")
def test_western_text_is_not_doubted_and_a_nul_is_found():
    assert len(read("site,y\nGrößenordnung,1\nSão João,2\nµg/m³,3\n".encode("cp1252"))) == 3
    with pytest.raises(ValueError, match="NUL character in row 3"):
        read(TEXT.replace("ZA", "Z\0", 1))
