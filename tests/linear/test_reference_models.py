"""Scale, nominal, stratified, truncated and mixed models against R."""

import json

import numpy as np
import pandas as pd
import pytest

import torchcpm
from tests.support import REFERENCE

CASES = sorted((REFERENCE / "models").glob("*.json"))


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_reference_model(path, solver, device):
    case = json.loads(path.read_text())
    data, expected, tolerance = (
        pd.read_csv(path.with_name(case["data"])),
        case["expect"],
        case["tolerance"],
    )
    fit = torchcpm.fit_formula(
        case["formula"], data, case["link"], solver=solver, device=device, **case.get("options", {})
    )
    assert abs(fit.loglik - expected.pop("loglik")) < tolerance
    for part, values in expected.items():
        table = fit.coef_table(part=part)
        size = np.maximum(np.abs(values["estimate"]), values["se"])
        assert (abs(table["estimate"] - values["estimate"]) < tolerance * size).all()
        np.testing.assert_allclose(table["se"], values["se"], rtol=tolerance)
