"""The same data give the same answers, however their numbers were stored."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcpm
from tests.support import close

STORAGE = {
    "float64": lambda column: column,
    "float32": lambda column: column.astype("float32"),
    "widened": lambda column: column.astype("float32").astype("float64"),
}
FLOATS = ["y", "entry", "dose", "site"]
storages = st.sampled_from(list(STORAGE))


def decimals(seed, n=150):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"dose": random.choice([0.1, 0.3, 0.7], n), "x": random.normal(size=n)})
    data["site"] = random.choice([1.1, 2.2], n)
    data["y"] = np.exp(data["dose"] + random.normal(size=n)).round(1).clip(0.3, 3.1)
    # Many rows enter just as another has its event.
    entry = random.choice([0, 0, 0.3, 0.4, 0.7], n)
    return data.assign(entry=np.where(entry < data["y"], entry, 0))


def stored(data, kinds):
    return data.assign(**{k: STORAGE[kind](data[k]) for k, kind in zip(FLOATS, kinds, strict=True)})


OPTIONS = {
    "bounds": {"bounds": (0.3, 3.1)},
    "entry": {"truncation": ("entry", None)},
    "entry and strata": {"truncation": ("entry", None), "strata": "site"},
    "entry and bins": {"truncation": ("entry", None), "max_levels": 8},
}


@pytest.mark.filterwarnings("ignore:max_levels binned", "ignore:truncation")
@pytest.mark.parametrize("name", OPTIONS)
@settings(max_examples=10)
@given(
    seed=st.integers(0, 99),
    fitted=st.tuples(*[storages] * 4),
    asked=st.tuples(*[storages] * 4),
    term=st.sampled_from(["C(dose)", "I(dose > 0.3)"]),
)
def test_bounds_windows_and_categories_ignore_the_storage(name, seed, fitted, asked, term):
    data = decimals(seed)
    expected, found = (
        torchcpm.fit_formula(f"y ~ x + {term}", each, "cloglog", **OPTIONS[name])
        for each in (data, stored(data, fitted))
    )
    assert (found.names, found.n_censored) == (expected.names, expected.n_censored)
    close(found.loglik, expected.loglik)
    new = stored(data, asked)[:12]
    close(
        found.cdf(new, new["y"]).iloc[:, 2:],
        expected.cdf(data[:12], data["y"][:12]).iloc[:, 2:],
        1e-5,
    )


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("bound", [0.3, np.float32(0.3), torch.tensor(0.3)])
def test_a_bound_may_itself_be_float32(storage, bound):
    data = decimals(0)
    expected = torchcpm.fit(data[["x"]], data["y"], bounds=(0.3, 3.1))
    y = STORAGE[storage](data["y"])
    assert torchcpm.fit(data[["x"]], y, bounds=(bound, 3.1)).n_censored == expected.n_censored
    many = torchcpm.fit_many(data[["x"]], y.to_frame(), bounds=(bound, 3.2))
    close(many.loglik[0], torchcpm.fit(data[["x"]], data["y"], bounds=(0.3, 3.2)).loglik)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_first_outcome_may_round_upwards(dtype):
    rows = pd.DataFrame({"t": [0.1, 0.3, 0.4, 0.6, 0.7, 0.9], "entry": [0, 0, 0, 0.25, 0.25, 0.5]})
    fit = torchcpm.fit_formula("t ~ 1", rows.astype({"entry": dtype}), truncation=("entry", None))
    close(fit.exceedance(rows[:1], 0.35)["estimate"], [2 / 3 * 3 / 4])


def test_no_integer_label_passes_through_a_float(tmp_path):
    data = decimals(1).assign(small=np.arange(150) % 3, unit=np.arange(150) % 25)
    data = data.assign(large=data["small"] + 2**60, id=(data["unit"] + 2**60).astype("Int64"))
    data.loc[0, "id"] = None
    expected = torchcpm.fit_formula("y ~ C(small)", data[1:], cluster="unit")
    found = torchcpm.fit_formula("y ~ C(large)", data, cluster=data["id"])
    found.save(tmp_path / "fit")
    for fit in (found, torchcpm.load(tmp_path / "fit")):
        close(fit.se, expected.se)
        close(fit.average("cdf", 1)["estimate"], expected.average("cdf", 1)["estimate"])
        assert fit.effects()["to"].tolist() == [2**60 + 1, 2**60 + 2]
        assert fit.typical_rows()["large"].item() - 2**60 in (0, 1, 2)
    with pytest.raises(ValueError, match=r"above 2\*\*53"):
        torchcpm.fit_many("x", ["y", "large"], data=data)
