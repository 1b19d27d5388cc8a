"""The one rule for the same value."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchcpm.inputs.precision import aligned, is_among, positions, was_float32
from torchcpm.io import columns as cols

DECIMALS = st.lists(st.integers(-999_999, 999_999), min_size=1, max_size=20, unique=True).flatmap(
    lambda digits: st.integers(1, 5).map(lambda places: np.array(digits) / 10**places)
)
STORAGE = {
    "float64": lambda values: values,
    "float32": lambda values: values.astype(np.float32),
    "widened": lambda values: values.astype(np.float32).astype(np.float64),
    "nullable": lambda values: pd.array(values.astype(np.float32), dtype="Float32"),
    "list": lambda values: values.tolist(),
    "tensor": lambda values: torch.from_numpy(values).float(),
}


@pytest.mark.parametrize("asked", STORAGE)
@pytest.mark.parametrize("kept", STORAGE)
@given(values=DECIMALS)
def test_a_decimal_finds_itself_however_either_was_stored(asked, kept, values):
    known = STORAGE[kept](values)
    assert positions(STORAGE[asked](values), known).tolist() == list(range(len(values)))
    marks = is_among(STORAGE[asked](values), known[:1])
    assert marks.tolist() == [True] + [False] * (len(values) - 1)


@given(st.integers(2**24, 2**63 - 2))
def test_whole_numbers_are_never_rounded(label):
    assert positions([label + 1, label], [label, label + 1]).tolist() == [1, 0]
    assert positions(np.array([label + 1]), [label]).tolist() == [-1]
    assert is_among(pd.array([label, label + 1, None]), [label]).tolist() == [True, False, False]


def test_an_equal_value_comes_first_and_a_doubtful_one_is_absent():
    known = [0.1, 0.1 + 1e-10, "text"]
    asked = [0.1 + 1e-10, np.float32(0.1), "text", None, 0.1 + 2e-10]
    assert positions(asked, known).tolist() == [1, -1, 2, -1, -1]


def test_a_widened_float32_is_told_from_other_numbers():
    assert was_float32(torch.tensor([0.28, 3.0, 1.7, torch.inf]).double())
    for others in ([0.28, 1.7], [1.0, 2.25], []):
        assert not was_float32(torch.tensor(others, dtype=torch.float64))
    assert not was_float32(torch.randn(500).double())


def test_the_coarser_float_is_the_common_dtype():
    whole, narrow, wide = torch.tensor([2**60]), torch.ones(1), torch.ones(1).double()
    assert [aligned(whole, other)[0].dtype for other in (whole, narrow, wide)] == [
        torch.int64,
        torch.float32,
        torch.float64,
    ]


@given(values=DECIMALS)
def test_decimals_come_back_from_float32(values):
    for stored in ("float64", "float32", "widened"):
        column = pd.Series(np.append(STORAGE[stored](values), np.nan))
        assert cols.as_numbers(column).dropna().tolist() == values.tolist()
        assert cols.as_labels(column).equals(cols.as_labels(pd.Series([*values, None])))


def test_a_float32_that_was_no_short_decimal_is_widened_exactly():
    values = np.random.default_rng(0).normal(size=50).astype(np.float32)
    assert cols.as_numbers(pd.Series(values)).tolist() == values.tolist()


def test_a_number_takes_the_spelling_of_a_known_label():
    known = ["0.10000000149011612", "02", str(1 / 3), "7", "7.0"]
    column = pd.Series([0.1, 2, 1 / 3, 7, 8], dtype="float32")
    assert cols.as_labels(column, known).tolist() == [*known[:4], "8"]
