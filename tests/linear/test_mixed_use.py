"""Random effects: tests, the boundary, refusals, files, plots and devices."""

import pickle

import numpy as np
import pytest
import torch
from scipy.stats import chi2

import torchcpm
from tests.linear.mixed_models import grouped
from tests.support import close
from torchcpm import plots

DATA = grouped()
TERMS = ["(1 | id)", "(1 + visit | id)", "(1 | id) + (1 | rater)"]


def mixed(terms, data=DATA, **options):
    return torchcpm.fit_formula(f"sloped ~ x + {terms}", data, **options)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.slow
def test_a_fit_offers_everything_and_survives_its_file(terms, tmp_path):
    fit, new = mixed(terms), DATA[:3]
    fit.save(tmp_path / "fit")
    for other in (torchcpm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
        assert other.group_effects().equals(fit.group_effects())
        for ask in (
            lambda f: f.cdf(new, [1, 3], simultaneous=True, random="group"),
            lambda f: f.quantile(f.typical_rows(x=[0, 1]), method="discrete"),
            lambda f: f.trimmed_mean(new, (2, 4)),
            lambda f: f.contrast(new[:1], new[1:], "quantile", method="discrete"),
            lambda f: f.functionals(y=[2])[1],
            lambda f: f.anova(),
        ):
            close(ask(other), ask(fit), 1e-9)
            assert np.isfinite(np.asarray(ask(fit), dtype=float)).all()
    assert ("Laplace" if "rater" in terms else "Gauss-Hermite") in fit.summary()
    assert fit.compare_links(["logit", "probit"])["converged"].all()
    close(
        fit.anova("lr").loc["x"], fit.lr_test(torchcpm.fit_formula(f"sloped ~ {terms}", DATA)), 1e-3
    )
    close(fit.profile_intervals()[["lower", "upper"]], fit.coef_table()[["lower", "upper"]], 0.03)
    line = plots.effect(fit, "x", "mean").lines[0]
    close(line.get_ydata(), fit.mean(fit.typical_rows(x=line.get_xdata()))["estimate"])
    plots.cdf(fit, new), plots.transformation(fit), plots.residual_qq(fit)


def test_tests_of_variances_allow_for_the_boundary():
    plain, (intercepts, slopes, crossed) = (
        torchcpm.fit_formula("sloped ~ x", DATA),
        map(mixed, TERMS),
    )
    test = intercepts.lr_test(plain)
    np.testing.assert_allclose(test["p"], chi2.sf(2 * (intercepts.loglik - plain.loglik), 1) / 2)
    close(intercepts.variance_tests().iloc[0], test)
    test = slopes.lr_test(intercepts)
    np.testing.assert_allclose(test["p"], chi2.sf(test["chi2"], [1, 2]).mean())
    close(slopes.variance_tests().loc["visit | id"], test, 1e-3)
    laplace = mixed(TERMS[0], quadrature=1)
    close(crossed.lr_test(intercepts)["chi2"], 2 * (crossed.loglik - laplace.loglik), 1e-5)
    close(crossed.variance_tests().loc["Intercept | rater"], crossed.lr_test(laplace), 1e-4)
    with pytest.raises(ValueError, match="not nested"):
        slopes.lr_test(mixed("(1 | rater)"))


def test_the_intraclass_correlation():
    fit = mixed(TERMS[0])
    sds = fit.coef_table(part="random")[["estimate", "lower", "upper"]]
    close(fit.intraclass_correlation()[sds.columns], sds**2 / (sds**2 + np.pi**2 / 3))
    with pytest.raises(ValueError, match="random slopes"):
        mixed(TERMS[1]).intraclass_correlation()


@pytest.mark.parametrize("nodes", [None, 1])
@pytest.mark.parametrize("terms", TERMS[:2])
def test_a_variance_of_zero_is_an_ordinary_result(terms, nodes):
    # Every group has every outcome, so the groups differ less than chance would have them.
    data = DATA.assign(sloped=DATA["visit"], visit=np.tile([0, 1, 1, 0], 60))
    fit, plain = mixed(terms, data, quadrature=nodes), torchcpm.fit_formula("sloped ~ x", data)
    estimate, _, lower, upper = fit.coef_table(part="random").iloc[0]
    assert fit.converged and estimate == lower == 0 < upper < 2
    assert "boundary" in fit.summary() and fit.lr_test(plain)["p"] == 1
    close(fit.cdf(data[:2], 1), plain.cdf(data[:2], 1), 1e-4)


def test_groups_whose_outcomes_are_all_alike_are_reported():
    with pytest.warns(UserWarning, match="all alike"):
        mixed(TERMS[0], DATA.assign(sloped=DATA["id"] % 3))


def test_shapes_and_a_ridge_work_with_random_effects():
    parallel, varying = mixed(TERMS[0]), mixed(TERMS[0], varying="x")
    wald = varying.coef_table(part="varying")["z"].item() ** 2
    np.testing.assert_allclose(varying.lr_test(parallel)["chi2"], wald, rtol=0.1, atol=0.05)
    assert 0 < mixed(TERMS[0], ridge=30.0).beta < parallel.beta


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | row)", {}, "one row a group"),
        ("(1 | one)", {}, "only 1 group"),
        ("(1 | absent)", {}, "absent"),
        ("(1 | id) + (1 | twin)", {}, "same groups"),
        ("(1 | id) + (visit | id)", {}, "collinear"),
        ("(0 + site | ward)", {}, "needs its intercept"),
        ("(1 + site | id)", {}, "never changes within a group"),
        ("visit:(1 | id)", {}, "not a random term"),
        ("1 | id", {}, "not a random term"),
        ("(0 | id)", {}, "lacks its effects"),
        ("(1 | id)", {"cluster": "ward"}, "cluster= does not work"),
        ("(1 | id)", {"robust": True}, "robust=True does not work"),
        ("(1 | id)", {"solver": "lbfgs"}, "lbfgs"),
        ("(1 | id)", {"truncation": ("entry", None)}, "truncation= does not work"),
        ("(1 | id)", {"quadrature": 0}, "quadrature is 0"),
        ("(visit | id)", {"quadrature": 99}, "too many"),
        ("(1 | id) + (1 | rater)", {"quadrature": 5}, "one grouping factor"),
        ("visit", {"quadrature": 5}, "is for random effects"),
    ],
)
def test_refusals(terms, options, message):
    data = DATA.assign(row=DATA.index, one=1, twin=-DATA["id"], entry=-DATA["u"])
    with pytest.raises(ValueError, match=message):
        mixed(terms, data, **options)


def test_crossed_factors_beyond_the_limit_are_refused():
    data = grouped(2000, 2).assign(rater=np.arange(4000) % 1600)
    with pytest.raises(ValueError, match="at most 1,500"):
        mixed(TERMS[2], data)


def test_a_bar_within_a_call_still_means_or_and_a_missing_group_drops_its_row():
    data = DATA.assign(id=DATA["id"].mask(DATA.index < 2))
    fit = torchcpm.fit_formula("y ~ I((x > 2) | (u > 1)) + (1 | id)", data)
    assert (fit.n_dropped, len(fit.names)) == (2, 1)
    assert torchcpm.fit_formula("y ~ . + (1 | id)", DATA[["y", "x", "id"]]).names == ["x"]


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.slow
def test_every_tensor_is_made_on_the_fits_device_in_any_grad_mode(terms, device):
    expected = mixed(terms).beta
    with torch.device("meta"), torch.inference_mode():
        fit = mixed(terms, device=device)
        fit.summary(), fit.group_effects(), fit.residuals(), fit.variance_tests()
        fit.cdf(DATA[:2], 2, simultaneous=True), fit.mean(DATA[:2], random="group")
    assert fit.beta.device == device
    close(fit.beta, expected, 1e-6)
