"""Every format gives back the table that was written, and so the same answers."""

import io
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import torchcpm
from tests.io.writers import WRITERS, sas7bdat
from tests.support import close
from torchcpm.io import limits
from torchcpm.io.reader import sas

ROWS = st.lists(
    st.tuples(
        st.integers(-(2**30), 2**30) | st.none(),
        st.integers(-99_999, 99_999).map(lambda digits: digits / 100) | st.none(),
        st.sampled_from([None, None, "a", "Zürich", 'N, "old" well', "DETECTED, LATER"]),
    ),
    min_size=1,
    max_size=30,
)
RANDOM = np.random.default_rng(0)
STUDY = pd.DataFrame({"x": RANDOM.choice([0.1, 0.28, 0.7, 99.9], 120)})
STUDY["y"] = RANDOM.lognormal(-1, 1, 120).round(2).clip(0.28)


def cells(table):
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=10)
@given(rows=ROWS)
def test_a_table_is_read_back_whole(form, rows, tmp_path_factory):
    ids, values, notes = zip(*rows, strict=True)
    table = pd.DataFrame(
        {
            "ROW": np.arange(len(rows)) + 0.5,
            "ID": pd.array(ids, "Int32"),
            "Y": np.array(values, float),
            "NOTE": pd.Series(notes, dtype=object),
        }
    )
    WRITERS[form](table, path := tmp_path_factory.mktemp("whole") / "t")
    read = torchcpm.read_table(path, keep_rows=len(rows) + 1)
    assert list(read) == list(table) and cells(read) == cells(table)


@pytest.mark.filterwarnings("ignore:.*blanked", "ignore:The outcome has too many ties")
@pytest.mark.parametrize("form", [*WRITERS, "sas in 3 bytes", "sas in 4 bytes"])
def test_any_format_and_precision_gives_the_same_answers(form, tmp_path):
    def answers(table):
        fit = torchcpm.fit_formula("y ~ I(x > 0.28) + I(x == 0.1)", table, bounds=(0.28, None))
        risk = fit.exceedance(table[:1], 0.28)["estimate"].item()
        return [fit.n, fit.n_censored["left"], fit.loglik, risk]

    if form in WRITERS:
        WRITERS[form](STUDY.astype("float32"), tmp_path / "t")
    else:
        sas7bdat(STUDY, tmp_path / "t", width=int(form.split()[2]))
    table = torchcpm.read_table(tmp_path / "t", missing={"x": 99.9}).dropna()
    close(answers(table), answers(STUDY[STUDY["x"] < 99]), 1e-9)


def test_a_stata_float_of_many_digits_still_meets_its_bound(tmp_path):
    table = STUDY.assign(y=RANDOM.lognormal(-1, 1, 120).clip(0.28))
    WRITERS["stata 118"](table.astype("float32"), tmp_path / "t")
    fit = torchcpm.fit_formula("y ~ x", torchcpm.read_table(tmp_path / "t"), bounds=(0.28, None))
    assert fit.n_censored["left"] == (table["y"] == 0.28).sum() > 0


def test_sas_leaves_out_deleted_rows_and_converts_dates(tmp_path):
    table = pd.DataFrame({"id": range(10), "day": [366.0, np.nan] * 5, "at": 90.0})
    sas7bdat(table, tmp_path / "t", deleted=[1, 8], formats={"day": "DATE", "at": "DATETIME"})
    read = torchcpm.read_table(tmp_path / "t")
    assert read["id"].tolist() == [0, 2, 3, 4, 5, 6, 7, 9] and read["day"].count() == 4
    assert list(map(str, read.iloc[0, 1:])) == ["1961-01-01 00:00:00", "1960-01-01 00:01:30"]


@pytest.mark.parametrize(("kept", "width"), [(8, 4), (8, 6), (4, 5)])
def test_short_numbers_in_a_transport_file(kept, width, tmp_path):
    values = [0.28, -99.9, 1.7, 2.0, 0.0123] * 16
    cut = [struct.unpack(">d", struct.pack(">d", v)[:kept].ljust(8, b"\0"))[0] for v in values]
    WRITERS["xpt 5"](pd.DataFrame({"Y": cut}), tmp_path / "t")
    content = bytearray((tmp_path / "t").read_bytes())
    # The first variable's length, and then its rows.
    content[644:646] = struct.pack(">h", width)
    content[-640:] = b"".join(content[-640:][i : i + width] for i in range(0, 640, 8))
    assert torchcpm.read_table(io.BytesIO(content))["Y"].tolist() == values


def test_a_doubtful_transport_file_is_never_read_in_silence(tmp_path, monkeypatch):
    WRITERS["xpt 5"](STUDY, tmp_path / "5")
    WRITERS["xpt 8"](STUDY, tmp_path / "8")
    content = (tmp_path / "5").read_bytes()
    with pytest.raises(ValueError, match="2 SAS data sets"):
        torchcpm.read_table(io.BytesIO(content + content[240:]))
    with pytest.warns(UserWarning, match="lost its last rows"):
        torchcpm.read_table(io.BytesIO(content[:-32]))
    monkeypatch.setattr(sas, "_LEAST_PYREADSTAT", (99,))
    with pytest.warns(UserWarning, match="Without pyreadstat"):
        close(torchcpm.read_table(tmp_path / "5"), STUDY)
    with pytest.raises(ValueError, match=r"version 8.*pyreadstat"):
        torchcpm.read_table(tmp_path / "8")


@pytest.mark.parametrize(
    ("word", "encoding", "options"),
    [("нет", "cp1251", {"encoding": "cp1251"}), ("нет", "utf-8", {}), ("5 €", "cp1252", {})],
)
@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_text_and_labels_are_decoded(word, encoding, options, version, tmp_path):
    raw = word.encode(encoding).decode("latin-1")
    table = pd.DataFrame({"text": [raw, ""], "label": pd.Categorical([raw, "no"])})
    table.to_stata(tmp_path / "t", write_index=False, version=version)
    assert cells(torchcpm.read_table(tmp_path / "t", **options)) == [[word, word], [None, "no"]]


def test_text_results_in_a_typed_file_follow_the_decimal_mark(tmp_path):
    WRITERS["sav"](pd.DataFrame({"y": ["<0,5", "1,25", None, "a, b"]}), tmp_path / "t")
    read = torchcpm.read_table(tmp_path / "t", decimal=",")
    assert cells(read) == [["<0.5"], ["1.25"], [None], ["a, b"]]


@pytest.mark.parametrize("form", ["parquet", "feather"])
def test_a_compressed_table_is_measured_before_it_is_read(form, tmp_path, monkeypatch):
    WRITERS[form](pd.DataFrame({"x": np.zeros(10**5)}), tmp_path / "t")
    monkeypatch.setenv(limits.VARIABLE, "1e5")
    with pytest.raises(ValueError, match="100,000 rows of 1 columns are larger than the limit"):
        torchcpm.read_table(tmp_path / "t")


def test_repeated_names_and_an_index_that_repeats_a_column(tmp_path):
    parquet.write_table(pa.table([[1], [2], [3]], ["a", "a", "y"]), tmp_path / "t")
    assert torchcpm.read_table(tmp_path / "t", ["y"])["y"].tolist() == [3]
    with pytest.raises(ValueError, match="more than one column 'a'"):
        torchcpm.read_table(tmp_path / "t", ["a"])
    STUDY.set_index("x", drop=False).to_parquet(tmp_path / "t")
    close(torchcpm.read_table(tmp_path / "t"), STUDY)


def test_text_that_starts_like_another_format_is_text():
    for name in ("PAR1", "FEA1"):
        assert list(torchcpm.read_table(io.StringIO(f"{name},y\n1,2\n"))) == [name, "y"]
