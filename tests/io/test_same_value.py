"""Codes and IDs mean the same in every precision, and in what is written."""

import io
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import torchcpm
from torchcpm.io.writer import write_table

pytestmark = pytest.mark.filterwarnings("ignore:.*blanked")


def read(columns, write=parquet.write_table, **options):
    write(pa.table(columns), stream := io.BytesIO())
    return torchcpm.read_table(io.BytesIO(stream.getvalue()), **options)


@pytest.mark.parametrize("code", [99.9, -9.999, 1 / 3, 99999999, -3.4e38])
def test_a_missing_code_finds_its_float32(code):
    column = read({"y": np.array([code, 1.7, 0.28], np.float32)}, missing=code)["y"]
    assert column.isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    "values",
    [
        np.array([99.9, 1.7], np.float32).astype(float),
        [Decimal("99.90"), Decimal("1.70")],
        ["99.90", "<0.5"],
        pa.array([99.9, 1.7], pa.float32()).dictionary_encode(),
    ],
)
def test_a_missing_code_finds_its_number_in_any_type(values):
    assert read({"y": values}, missing=99.9)["y"].isna().tolist() == [True, False]


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
@pytest.mark.parametrize(("first", "kind"), [(2**60, pa.int64()), (2**63, pa.uint64())])
def test_long_ids_with_gaps_are_read_exactly(write, first, kind):
    ids = pa.array([first + 1, None, first + 2, first + 3], kind)
    assert read({"id": ids}, write, missing=first + 2)["id"].dropna().tolist() == [
        first + 1,
        first + 3,
    ]


@pytest.mark.parametrize("form", ["{}", "+{}", "{}.0"])
@pytest.mark.parametrize("first", [2**53, 10**20])
def test_long_ids_in_text_are_read_exactly(form, first):
    text = f"id,y\n{form.format(first + 1)},1\nNA,2\n{form.format(first + 2)},3\n"
    assert torchcpm.read_table(io.StringIO(text))["id"].dropna().tolist() == [first + 1, first + 2]


@pytest.mark.parametrize("dtype", ["Int64", object, "category"])
@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.json", "t.feather"])
def test_written_ids_and_small_probabilities_keep_their_digits(name, dtype, tmp_path):
    ids, p = [2**60 + 1, None, 7], [1.23456789e-14, 0.5, 1e-300]
    table = pd.DataFrame({"id": pd.Series(pd.array(ids)).astype(dtype), "p": p})
    write_table(table, str(tmp_path / name))
    if name == "t.json":
        back = pd.DataFrame(json.loads((tmp_path / name).read_text()), dtype=object)
    else:
        back = torchcpm.read_table(tmp_path / name)
    assert back["id"].dropna().tolist() == ids[::2] and back["p"].tolist() == p
