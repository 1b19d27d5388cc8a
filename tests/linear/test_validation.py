"""validate(), the calibration plot, and what a summary shows."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.linear import contract
from tests.linear.wider_models import fit_with, study
from tests.support import REFERENCE, censor, close, simulate
from torchcpm import metrics, plots
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.uncertainty.resampling import resampled

QUAKES = pd.read_csv(REFERENCE / "quakes.csv")[:120].assign(
    grade=lambda d: np.digitize(d["stations"], [15, 20, 30, 50]), deep=lambda d: d["depth"] > 300
)
FORMULA = "grade ~ rcs(mag, [4.2, 4.6, 5.2]) * deep + rcs(long, [170, 181, 184])"


def test_the_indices_and_the_overall_tests_match_rms():
    fit = torchcpm.fit_formula(FORMULA, QUAKES)
    table = fit.validate(150, at=2)
    # lrm, validate(B = 1000, kint = 3) and anova of rms 6.5, whose Dxy bins the predictions.
    close(table["apparent"][["R2", "Brier score"]], [0.760081, 0.073505], 1e-6)
    close(table["corrected"][1:4], [0.763334, 0.720923, 0.082512], 0.005)
    close(table["corrected"]["calibration slope"], 0.838058, 0.025)
    close(fit.anova()["chi2"][["TOTAL nonlinear", "TOTAL interaction"]], [5.778126, 3.945421], 1e-6)


@pytest.mark.parametrize("kind", ["none", "right", "left", "interval"])
@pytest.mark.filterwarnings("ignore:Some left- or interval")
def test_the_apparent_indices_are_the_metrics(kind):
    X, y = simulate(200)
    y = censor(y, kind)
    fit = torchcpm.fit(X, y)
    table = fit.validate(2, at=2.0)["apparent"]
    close(
        table["concordance"],
        metrics.concordance(X @ fit.beta, y),
        1e-9 if kind in ("none", "right") else 0.01,
    )
    if kind in ("none", "right"):
        survival = fit.exceedance(X, 2.0)["estimate"].to_numpy()
        close(
            table["Brier score"],
            metrics.brier_score(survival, y, [2.0]),
            2e-3 * (kind == "right") + 1e-9,
        )
    else:
        assert np.isnan(table["Brier score"])


def test_pure_noise_is_corrected_towards_chance_if_whole_clusters_are_drawn():
    random, cluster = np.random.default_rng(0), np.arange(400) // 5
    X, y = random.normal(size=(80, 8))[cluster], random.normal(size=80)[cluster]
    by_row, by_cluster = (
        torchcpm.fit(X, y, cluster=each).validate(40)["optimism"] for each in (None, cluster)
    )
    assert by_cluster["concordance"] > 2 * by_row["concordance"] > 0


def test_the_order_of_the_rows_and_the_scale_of_weights_change_nothing():
    data = study(300)
    shuffled = data.sample(frac=1, random_state=0)
    tables = [
        torchcpm.fit_formula(
            "y ~ x + z", d, weights=k * d.copies, robust=True, strata="site", offset="shift"
        ).validate(5)
        for d, k in ((data, 0.3), (shuffled, 7.1))
    ]
    close(*tables, 1e-6)


def test_what_cannot_be_validated_is_refused_by_name():
    with pytest.raises(ValueError, match="does not work with truncation"):
        fit_with(study(), ["truncation"]).validate()
    with pytest.raises(ValueError, match="on both sides"):
        fit_with(study(), []).validate(at=9)


def test_calibration_shows_a_wrong_link_and_allows_for_censoring():
    X, y = simulate(4000, beta=(1.0, -2.0))
    for link, right in (("logit", True), ("cauchit", False)):
        fit = torchcpm.fit(X, censor(y, "right"), link)
        predicted, observed = plots.calibration(fit, 1.0, 3).lines[1].get_data()
        assert (abs(predicted - observed).max() < 0.025) == right


def test_a_summary_counts_its_rows_and_keeps_text_as_text():
    data = study(300).rename(columns={"x": "<b>$x$"})
    data["y"] = pd.Categorical.from_codes((data["y"] > 3).astype(int), ["<i>", "b&c"], ordered=True)
    data.loc[:3, "z"] = np.nan
    fit = torchcpm.fit_formula("y ~ `<b>$x$` + z", data)
    summary, counts = fit.summary(), data.dropna()["y"].value_counts()
    assert f"<i>: {counts['<i>']}, b&c: {counts['b&c']}" in summary and "z: 4" in summary
    assert f"{fit.transformation()['estimate'].item():.4g}" in summary.split("Cutpoints")[1]
    page = summary._repr_html_()
    assert "&lt;b&gt;<span>$</span>x" in page and "<b>" not in page and "<i>" not in page
    y = censor(simulate(100)[1], "right")
    assert f"Events           {int(y.high.isfinite().sum())}" in torchcpm.fit(None, y).summary()


WIDER = [
    ("scale",),
    ("nominal",),
    ("varying", "bins"),
    ("random",),
    ("nominal", "strata", "survival"),
]


@pytest.mark.parametrize(
    "names", [(), ("strata", "offset", "copies"), ("categories",), *WIDER], ids="+".join
)
def test_outside_validation_on_the_fitted_rows_is_the_apparent_performance(names, tmp_path):
    fit = contract.fit_with(names)
    table = fit.validate(3, progress=False)
    close(table["apparent"]["calibration slope"], 1)
    assert (table["lower"] < table["corrected"]).all() and (
        table["corrected"] < table["upper"]
    ).all()
    fit.save(tmp_path / "fit", rows=False)
    shuffled = contract.DATA.sample(frac=1, random_state=0)
    outside = torchcpm.load(tmp_path / "fit").validate(3, data=shuffled, progress=False)
    close(outside["estimate"], table["apparent"], 1e-4)
    assert outside.attrs["at"] == table.attrs["at"] and (outside["se"] > 0).all()


@pytest.mark.parametrize("names", WIDER[:4], ids="+".join)
def test_a_wider_models_scores_are_those_of_its_own_predictions(names):
    fit, other = contract.fit_with(names, contract.DATA[:240]), contract.DATA[240:]
    table = fit.validate(2, data=other, progress=False)
    at = table.attrs["at"]
    risk, y = fit.exceedance(other, at)["estimate"].to_numpy(), other["y"].to_numpy()
    close(table["estimate"]["Brier score"], np.mean((risk - (y > at)) ** 2))
    if "bins" not in names:
        close(table["estimate"]["concordance"], (risk[:, None] > risk)[y[:, None] > y].mean())


def test_outside_validation_of_a_fit_to_arrays_is_a_refit_on_the_linear_predictor():
    (X, y), (other, outcome) = simulate(200), simulate(150, seed=1)
    fit, outcome = torchcpm.fit(X, y), censor(outcome, "right")
    table = fit.validate(200, data=other, y=outcome, progress=False).loc["calibration slope"]
    refit = torchcpm.fit(other @ fit.beta, outcome)
    close(table["estimate"], refit.beta)
    assert 0.8 < table["se"] / refit.se.item() < 1.25
    with pytest.raises(ValueError, match="y="):
        fit.validate(data=other)


def test_a_saved_formulas_outcome_is_never_run_unless_it_is_a_known_transform(tmp_path):
    data = study(100)
    torchcpm.fit_formula("twice(y) ~ x", data, context={"twice": lambda y: 2 * y}).save(
        tmp_path / "fit"
    )
    fit = torchcpm.load(tmp_path / "fit")
    with pytest.raises(ValueError, match=r"not a known transform.*y="):
        fit.validate(2, data=data)
    assert fit.validate(2, data=data, y=2 * data["y"])["estimate"].notna().all()


def test_a_resampled_group_counts_as_a_new_group():
    fit = contract.fit_with(["random"])
    problem, counts = fit._model.problem, torch.tensor([2.0, 0, 1] * 6, dtype=torch.float64)
    codes = problem.random.factors[0].codes
    found = solve(resampled(problem, counts[codes], codes))
    data = contract.DATA[contract.DATA["id"] % 3 != 1]
    twins = data[data["id"] % 3 == 0].assign(id=lambda d: d["id"] + 100)
    close(found.loglik, contract.fit_with(["random"], pd.concat([data, twins])).loglik, 1e-5)
