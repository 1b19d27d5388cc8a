"""Scale, nominal, stratified, truncated and mixed models against R."""

import json

import numpy as np
import pandas as pd
import pytest

import torchcpm
from tests.support import REFERENCE

CASES = sorted((REFERENCE / "models").glob("*.json"))
RUNS = [(path, "newton") for path in CASES]
RUNS += [(path, "lbfgs") for path in CASES if "sorted_sds" not in path.read_text()]


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize(("path", "solver"), RUNS, ids=lambda each: getattr(each, "stem", each))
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
    if sds := expected.pop("sorted_sds", None):
        found = fit.coef_table(part="random")["estimate"].filter(like="sd(")
        np.testing.assert_allclose(sorted(found), sds, rtol=tolerance)
    for part, values in expected.items():
        table = fit.coef_table(part=part)
        size = np.maximum(np.abs(values["estimate"]), values["se"])
        assert (abs(table["estimate"] - values["estimate"]) < tolerance * size).all()
        np.testing.assert_allclose(table["se"], values["se"], rtol=tolerance)
