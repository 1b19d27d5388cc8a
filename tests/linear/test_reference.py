"""Agreement with R."""

import json

import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import REFERENCE, close

OF_HEADS = {"competing-risks", "survival-scores"}
CASES = sorted({path.stem for path in REFERENCE.glob("*.json")} - OF_HEADS)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:The outcome has too many ties")
def test_reference_case(name, solver, device):
    case = json.loads((REFERENCE / f"{name}.json").read_text())
    data, expect = pd.read_csv(REFERENCE / case["data"]), case["expect"]
    outcome = "y" if "y" in data else "Censored(low, high)"
    options = {k: case[k] for k in ("link", "bounds", "weights", "offset", "cluster") if k in case}
    fit = torchcpm.fit_formula(
        f"{outcome} ~ x1 + x2", data, solver=solver, device=device, **options
    )
    assert fit.converged and fit.beta.device == device and fit.cov.dtype == torch.float64
    close(fit.beta, expect["beta"], 1e-6)
    close(fit.se, expect["se"], 1e-6)
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-6)

    y = data["y"] if "y" in data else torchcpm.Censored(data["low"], data["high"])
    eta = data[["x1", "x2"]] @ fit.beta.cpu().numpy() + data.get(case.get("offset"), 0)
    loss = fit.head.nll(
        torch.tensor(eta.to_numpy(), device=device), y, data.get(case.get("weights")), "sum"
    )
    close(loss, -fit.loglik, 1e-11)

    new = pd.DataFrame(expect.get("new"), columns=["x1", "x2"])
    tables = {
        "transformation": lambda at: fit.transformation(at["y"]),
        "median": lambda _: fit.quantile(new, 0.5),
        "mean": lambda _: fit.mean(new),
        "exceedance": lambda at: fit.exceedance(new, at["y"]),
    }
    for key in tables.keys() & expect.keys():
        table = tables[key](expect[key])
        for column, values in expect[key].items():
            close(table[column], values, 1e-6)


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_cauchit_converges_on_quakes(solver, device):
    data = pd.read_csv(REFERENCE / "quakes.csv")
    fit = torchcpm.fit_formula("stations ~ .", data, "cauchit", solver=solver, device=device)
    assert fit.converged and fit.se.isfinite().all()
    # R's ordinal::clm, which is slightly off because it cuts the Cauchy tails short.
    close(fit.beta, [6.912412, 0.001573052, 0.04026361], 1e-5)
    assert -3562.771 < fit.loglik < -3562.76
