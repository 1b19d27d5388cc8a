"""From visits to transitions."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcpm import add_previous

VISITS = pd.DataFrame(
    {
        "id": list("aaaabbbb"),
        "time": [0, 1, 2, 3] * 2,
        "y": [2, 3, 5, 5, 1, 1, 2, 4],
        "y0": [4] * 4 + [2] * 4,
    }
)


def lines(table):
    return table[["id", "time", "previous", "y", "gap"]].to_numpy().tolist()


@pytest.mark.filterwarnings("ignore:add_previous dropped")
@given(
    st.dictionaries(
        st.tuples(st.integers(1, 3), st.integers(0, 6)), st.sampled_from([1, 2, 3, None])
    ),
    st.randoms(),
)
def test_it_agrees_with_a_loop_whatever_the_order(states, random):
    states |= {(0, 0): 1, (0, 1): 3}
    expected, last = [], {}
    for (patient, time), y in sorted(states.items()):
        then, before = last.get(patient, (None, None))
        if y is not None and before != 3:
            expected += [] if before is None else [[patient, time, before, y, time - then]]
            last[patient] = time, y
    rows = [(*key, y) for key, y in states.items()]
    rows += rows[:2]
    random.shuffle(rows)
    data = pd.DataFrame(rows, columns=["id", "time", "y"])
    found = add_previous(data, absorbing=3, max_gap=math.inf)
    assert lines(found) == expected
    assert sum(found.attrs["dropped"].values()) == len(data) - len(found)
    assert found[list(data)].equals(data.loc[found.index])


def test_a_clean_table_gives_no_warning_and_is_left_alone():
    before = VISITS.copy()
    assert len(add_previous(VISITS, absorbing=[5])) == 5
    assert VISITS.equals(before) and not VISITS.attrs


def test_a_baseline_column_gives_the_first_previous_state():
    found = add_previous(VISITS, baseline="y0", origin=-1, absorbing=5)
    assert lines(found)[:4] == [
        ["a", 0, 4, 2, 1],
        ["a", 1, 2, 3, 1],
        ["a", 2, 3, 5, 1],
        ["b", 0, 2, 1, 1],
    ]
    assert found.attrs["dropped"]["baseline"] == 0


def test_categories_stay_categories():
    grades = (
        VISITS["y"].map(dict(enumerate("-EDCBA"))).astype(pd.CategoricalDtype([*"EDCBA"], True))
    )
    data = VISITS.assign(y=grades, y0="screened")
    assert add_previous(data, absorbing="A")["previous"].dtype == grades.dtype
    found = add_previous(data, baseline="y0", origin=-1)
    assert found["previous"][:2].tolist() == ["screened", "D"] and found["y"].dtype == grades.dtype


def test_gaps_and_losses_are_reported():
    data = VISITS.assign(y=[2, 5, 3, 3, 1, np.nan, 2, 4])
    with pytest.warns(UserWarning) as caught:
        add_previous(data, absorbing=5)
    losses, gaps = (str(each.message) for each in caught)
    assert "1 row with no state" in losses and "left an absorbing state (id 'a')" in losses
    assert "1 of 3 are not 1, and they run from 1 to 2 (id 'b')" in gaps
    with pytest.warns(UserWarning, match="no state") as caught:
        found = add_previous(data, max_gap=1)
    assert len(caught) == 1 and found.attrs["dropped"]["long gap"] == 1
    assert lines(found)[-1] == ["b", 3, 2, 4, 1]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_decimal_times_have_equal_gaps(dtype):
    assert set(add_previous(VISITS.assign(time=(VISITS["time"] / 10).astype(dtype)))["gap"]) == {
        0.1
    }


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            VISITS.assign(time=[0, 1, 1, 3] * 2),
            {},
            "different rows for one visit.*id 'a' at time 1",
        ),
        (VISITS.assign(id=None), {}, "missing values in column 'id'"),
        (VISITS.assign(time=pd.Timestamp(0)), {}, "holds dates"),
        (VISITS.assign(gap=1), {}, "already has a column 'gap'"),
        (VISITS.assign(id=range(8)), {}, "no transition"),
        (VISITS, {"time": "day"}, "no column 'day'"),
        (VISITS, {"absorbing": ["dead"]}, "'dead' is not in column 'y'"),
        (VISITS, {"baseline": "y0"}, "has a row at or before then"),
        (VISITS, {"baseline": "y", "origin": -1}, "changes within patient"),
        (VISITS, {"max_gap": 0}, "max_gap is 0"),
    ],
)
def test_a_mistake_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        add_previous(data, **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("origin", "per_unit"), [(0, 12), (0, 7), (2020, 12), (0, 365.25)])
def test_a_gap_equal_to_the_limit_is_kept_in_any_unit(dtype, origin, per_unit):
    steps = np.cumsum([0, 1, 2, 1, 3, 1, 2, 2, 1, 1])
    data = pd.DataFrame({"id": 1, "time": (origin + steps / per_unit).astype(dtype), "y": 1})
    for most in (1, 2):
        kept = add_previous(data, max_gap=most / per_unit).index
        assert list(kept) == list(add_previous(data.assign(time=steps), max_gap=most).index)
    even = (origin + np.arange(10) / per_unit).astype(dtype)
    with warnings.catch_warnings(action="error"):
        assert len(add_previous(data.assign(time=even))) == 9
