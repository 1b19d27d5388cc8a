"""fit-many's scans and surveys."""

import io
import json

import pandas as pd
import pytest

import torchcpm
from tests.cli.conftest import TIES
from tests.support import REFERENCE, close


@pytest.mark.parametrize(("terms", "scanned"), [("x1", ["x2"]), ("1", ["x1", "x2"])])
def test_a_scan_passes_over_its_covariates(run, terms, scanned):
    command = "fit-many", "ties.csv", "--formula", terms, "--candidates", "x*", "--outcomes", "y"
    status, out, err = run(*command)
    assert (status, err) == (0, "")
    table = pd.read_csv(io.StringIO(out)).query("name == 'candidate'")
    assert table["candidate"].tolist() == scanned
    close(table["se"], [torchcpm.fit_formula(f"y ~ {x} + {terms}", TIES).se[0] for x in scanned])
    assert "scans one outcome" in run(*command, "lab")[2]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("domain", "--psu psu --survey-strata stratum --domain rare"),
        ("replicates", "--replicates r* --replicate-scale 0.12755102041"),
    ],
)
def test_a_surveys_errors_match_r(run, name, flags):
    case = json.loads((REFERENCE / "studies" / f"survey-{name}.json").read_text())
    outcome, terms = (each.strip() for each in case["formula"].split("~"))
    command = ["fit-many", REFERENCE / "studies" / case["data"], "--outcomes", outcome]
    command += ["--formula", terms, "--link", case["link"], "--weights", "weight"]
    status, out, err = run(*command, *flags.split())
    assert (status, err) == (0, "")
    table = pd.read_csv(io.StringIO(out))
    close(table["se"], case["expect"]["se"], 1e-6)
    assert "df" in table
