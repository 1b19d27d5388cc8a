import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

import torchcpm
from tests.linear.wider_models import study
from tests.support import Z95, Dense, close, simulate

X, Y = simulate(150)
A, B = torch.tensor([[1.0, 0.0], [0.0, 1.0]]).double(), torch.zeros(1, 2).double()


@pytest.mark.parametrize(("of", "at"), [("mean", None), ("cdf", 2.0), ("exceedance", 2.0)])
def test_ratios_tests_and_simultaneous_intervals_are_the_dense_ones(of, at):
    fit = torchcpm.fit(X, Y)
    dense = Dense(fit, X, Y)
    scores = {"mean": dense.levels, "cdf": dense.levels <= 2, "exceedance": dense.levels > 2}[of]

    def value(theta, rows):
        return dense.masses(theta, rows) @ scores.double()

    logs, cov = dense.delta(lambda theta: (value(theta, A) / value(theta, B)).log())
    table, se = fit.contrast(A, B, of, at, ratio=True), cov.diagonal().sqrt()
    close(np.log(table[["estimate", "upper"]]).T, torch.stack([logs, logs + Z95 * se]), 1e-6)
    close(table["p"], 2 * norm.sf(abs(logs / se)), 1e-6)
    gaps, cov = dense.delta(lambda theta: value(theta, A) - value(theta, B))
    close(fit.contrast_test(A, B, of, at)[:2], [gaps @ cov.inverse() @ gaps, 2], 1e-6)
    wide = fit.contrast(A, B, of, at, simultaneous=True)
    reach = (wide["upper"] - wide["estimate"]).to_numpy()
    close(multivariate_normal(cov=cov.numpy()).cdf(reach, lower_limit=-reach), 0.95, 3e-3)


def test_a_joint_test_counts_only_the_contrasts_that_differ():
    fit = torchcpm.fit_formula("y ~ rcs(x, 4) + z", study())
    close(fit.contrast_test({"x": np.linspace(0, 2, 9)}, {"x": 1}), fit.anova().loc["rcs(x, 4)"])


@pytest.mark.parametrize(("link", "sign"), [("logit", 1), ("cloglog", -1)])
def test_the_ratio_of_the_linear_predictor_is_the_links_own(link, sign):
    fit = torchcpm.fit(X, Y, link)
    table = fit.contrast(A, B, ratio=True)
    close(table["estimate"], (sign * fit.beta).exp())
    close(table["p"], fit.coef_table()["p"])
    with pytest.raises(ValueError, match="no ratio"):
        torchcpm.fit(X, Y, "probit").contrast(A, B, ratio=True)


def test_a_medians_p_value_agrees_with_its_interval():
    fit = torchcpm.fit(X, Y)
    for ratio in (False, True):
        table = fit.contrast(A, B, "median", ratio=ratio)
        assert ((table["lower"] > ratio) | (table["upper"] < ratio)).equals(table["p"] < 0.05)
    close(table["estimate"], fit.quantile(A)["estimate"] / fit.quantile(B)["estimate"].item())
    assert (
        fit.contrast(A, B, "median", ratio=True, simultaneous=True)["upper"] > table["upper"]
    ).all()


def test_missing_predictors_are_held_and_named_but_a_misspelt_one_is_refused():
    fit = torchcpm.fit_formula("y ~ x * site + z", study())
    table = fit.contrast({"x": 2}, {"x": 0}, "mean")
    close(
        table["estimate"],
        fit.contrast(fit.typical_rows(x=2), fit.typical_rows(x=0), "mean")["estimate"],
    )
    assert table["held"].item().startswith("site = ")
    with pytest.raises(ValueError, match="no column 'x'"):
        fit.contrast({"X": 2}, {"x": 0})
