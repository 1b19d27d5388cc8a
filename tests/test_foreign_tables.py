"""polars and Arrow give what pandas gives, at every entry point."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchcpm
from tests.linear.wider_models import study
from tests.support import close
from torchcpm import metrics
from torchcpm.inputs.arrays import as_cells
from torchcpm.io.columns import as_frame
from torchcpm.lightning import TableDataModule
from torchcpm.sklearn import CPMClassifier, CPMRegressor, DeepCPMRegressor

GRADES = ["low", "mid", "high", "unused"]
DATA = (
    study(900)
    .assign(
        grade=lambda d: pd.Categorical.from_codes(d["y"].astype(int) // 2, GRADES, ordered=True),
        site=lambda d: d["site"].astype("category"),
        lab=lambda d: np.where(d["y"] < 2, "<2", d["y"].astype(str)),
        seen=lambda d: d["w"] > 0,
    )
    .sort_values("site", ascending=False, ignore_index=True)
)
POLARS = pl.from_pandas(DATA.astype({"grade": str, "site": str})).cast(
    {"grade": pl.Enum(GRADES), "site": pl.Categorical}
)


def columns(d, *names):
    return d[list(names)] if isinstance(d, pd.DataFrame) else d.select(list(names))


def training_rows(d):
    tables = TableDataModule(d, "grade", ["x", "site"])
    tables.setup()
    return torch.column_stack(tables.splits["train"][:9])


USES = {
    "fit": lambda d: torchcpm.fit(
        columns(d, "x", "z"),
        d["grade"],
        weights=d["copies"],
        offset=d["shift"],
        cluster=d["id"],
        strata=d["site"],
    ).cdf(columns(d, "z", "x"), "mid", offset=d["shift"], strata=d["site"])["se"],
    "a column as X": lambda d: torchcpm.fit(d["x"], d["y"], scale=d["z"]).mean(
        d["x"], scale=d["z"]
    ),
    "formula": lambda d: torchcpm.fit_formula(
        "grade ~ x + site", d, weights=d["copies"]
    ).coef_table(),
    "averages": lambda d: (
        torchcpm.fit_formula("lab ~ x + site", d)
        .average("cdf", 3, data=d, cluster=d["id"])
        .iloc[:, :5]
    ),
    "groups": lambda d: torchcpm.fit(d["x"], d["grade"], groups=d["id"], quadrature=1).beta,
    "many": lambda d: torchcpm.fit_many(columns(d, "x", "z"), columns(d, "grade", "lab", "u")).beta,
    "partial": lambda d: (
        torchcpm.fit_partially_linear(d["site"], columns(d, "x", "lab"), d["grade"], steps=3).beta
    ),
    "events": lambda d: torchcpm.Censored.from_events(d["y"], d["seen"]).high,
    "text": lambda d: torchcpm.Censored.from_text(d["lab"]).high,
    "head": lambda d: torchcpm.CPMHead.from_outcomes(d["grade"], weights=d["copies"]).nll(
        torch.zeros(len(d)), d["grade"]
    ),
    "refit": lambda d: (
        torchcpm.refit_head(torch.nn.Identity(), columns(d, "x"), d["grade"]).cutpoints
    ),
    "metric": lambda d: metrics.concordance(d["x"], d["grade"]),
    "regressor": lambda d: (
        CPMRegressor().fit(columns(d, "x", "z"), d["y"], d["copies"]).predict(columns(d, "x", "z"))
    ),
    "classifier": lambda d: (
        CPMClassifier().fit(columns(d, "x"), d["grade"]).predict_proba(columns(d, "x"))
    ),
    "deep": lambda d: (
        DeepCPMRegressor(max_steps=2, random_state=0)
        .fit(columns(d, "x", "site"), d["grade"])
        .predict(columns(d, "x", "site"))
        == "mid"
    ),
    "lightning": training_rows,
}


@pytest.mark.parametrize("use", USES)
def test_each_entry_point(use):
    expected = USES[use](DATA)
    for table in (POLARS, pa.Table.from_pandas(DATA).replace_schema_metadata()):
        close(USES[use](table), expected, 1e-9)


def test_an_enum_names_the_levels_and_a_lazy_frame_is_collected():
    assert torchcpm.fit_formula("grade ~ x", POLARS.lazy()).labels == GRADES


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, dict])
def test_long_ids_with_a_gap_stay_apart(make):
    ids = [2**60 + 1, None, 2**60 + 2]
    column = as_frame(make({"id": ids}), "data")["id"]
    assert column.dropna().tolist() == ids[::2] == as_cells(column)[::2].tolist()
