"""The wider models' refusals and warnings, and everything else that a fit offers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.linear.wider_models import OPTIONS, fit_with, study
from tests.support import close
from torchcpm import Censored, plots

EACH = [*([name] for name in OPTIONS), list(OPTIONS)]


@pytest.mark.parametrize("names", EACH, ids="+".join)
def test_a_fit_offers_everything_and_survives_its_file(names, tmp_path):
    data = study()
    fit, new = fit_with(data, names, cluster="id" if len(names) > 1 else None), data[:3]
    fit.save(tmp_path / "fit")
    for other in (torchcpm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
        for ask in (
            lambda f: f.cdf(new, [1, 3], simultaneous=True),
            lambda f: f.quantile(new, [0.3, 0.6], method="discrete"),
            lambda f: f.trimmed_mean(new, (2, 4)),
            lambda f: f.anova(),
            lambda f: f.parallel_slopes(),
            lambda f: f.residuals(),
            lambda f: f.mean(f.typical_rows(x=[0.5, 1])),
        ):
            close(ask(other), ask(fit), 1e-9)
            assert np.isfinite(np.asarray(ask(fit), dtype=float)).any()
    assert fit.compare_links()["converged"].all()
    if len(names) == 1:
        profile, wald = fit.profile_intervals(), fit.coef_table()
        close(profile[["lower", "upper"]], wald[["lower", "upper"]], 0.03)


def test_arrays_give_what_a_formula_does():
    data = study()
    by_name = fit_with(data, OPTIONS)
    X, further = (
        data[["x", "z"]].to_numpy(),
        {
            "scale": data[["u", "x"]].to_numpy(),
            "nominal": data["w"].to_numpy(),
            "strata": data["site"].to_numpy(),
        },
    )
    fit = torchcpm.fit(X, data.y, varying=[0], truncation=(data.entry, data.exit), **further)
    close(fit.cov, by_name.cov)
    some = {name: values[:4] for name, values in further.items()}
    close(fit.cdf(X[:4], [2, 3], **some), by_name.cdf(data[:4], [2, 3]))
    with pytest.raises(ValueError, match="lacks the nominal predictors"):
        fit.cdf(X[:4], 2)


@pytest.mark.parametrize("name", ["nominal", "varying"])
def test_a_continuous_outcome_must_be_binned(name):
    data = study(levels=None)
    with pytest.raises(ValueError, match=r"max_levels=.*scale= or strata="):
        fit_with(data, [name])
    fit = fit_with(data, [name], max_levels=6)
    edges = fit.transformation()["y"]
    binned = fit_with(data.assign(y=np.searchsorted(edges, data.y)), [name])
    assert len(edges) == 5
    close(fit.coef_table(part=name), binned.coef_table(part=name), 1e-6)
    with pytest.warns(UserWarning, match="binned the outcome"):
        fit.cdf(data[:1], edges[1] + 0.2)


def test_crossing_is_reported_and_no_probability_is_negative():
    data = study(3000)
    data["y"] = np.where((data.y == 3) & (np.arange(len(data)) % 2 < data.w), 2, data.y)
    fit = fit_with(data, ["nominal"])
    far = data[:1].assign(w=6.0)
    with pytest.warns(UserWarning, match="cross"):
        table = fit.cdf(far, [1, 2, 3, 4])
    assert (table["estimate"].diff().dropna() >= 0).all()
    with pytest.warns(UserWarning, match="cross"):
        assert 1 <= fit.mean(far)["estimate"].item() <= 5


def test_crossing_at_a_fitted_row_is_reported():
    data = study(3000)
    data["y"] = np.where((data.y == 3) & (data.x > 1.1), 2, data.y)
    with pytest.warns(UserWarning, match="cross"):
        torchcpm.fit_formula("y ~ z", data, nominal="x")


def test_a_stratum_of_one_level_adds_nothing():
    data = study()
    lone = pd.concat([data, data[:7].assign(site="c", y=2.0)], ignore_index=True)
    with pytest.warns(UserWarning, match="strata: 1 of 3 have one level"):
        fit = fit_with(lone, ["strata"])
    close(fit.coef_table(), fit_with(data, ["strata"]).coef_table())


def test_the_curve_is_flagged_beyond_an_empty_risk_set():
    entry = np.r_[np.zeros(5), np.full(5, 10.0)]
    time = np.r_[1.0:6, 11.0:16]
    for last_dies in (True, False):
        y = Censored.from_events(time, np.r_[1, 1, 1, 1, last_dies, 1, 1, 1, 1, 1])
        with pytest.warns(UserWarning, match="risk set empties"):
            fit = torchcpm.fit(None, y, truncation=(entry, None))
        table = fit.exceedance(np.empty((1, 0)), [2, 12])
        assert table["censored"].tolist() == [False, True]
        close(table["estimate"][0], 0.6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncation": (1, None)}, r"truncation: \d+ rows of \d+ could not have been seen"),
        ({"truncation": "entry"}, "truncation"),
        ({"nominal": "x"}, "repeats the model's other predictors"),
        ({"varying": "w"}, "not a term of the model"),
        ({"varying": "x", "varying_df": 0}, "varying_df"),
        ({"varying": "x", "varying_df": 7}, "cannot be told apart|varying_df"),
        ({"scale": "absent"}, "absent"),
        ({"strata": "absent"}, "absent"),
        ({"scale": "u + I(2 * u)"}, "scale: the terms .* collinear"),
        ({"nominal": "site", "strata": "site"}, "cannot be told apart"),
        ({"max_levels": 1}, "max_levels"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torchcpm.fit_formula("y ~ x + z", study(), **options)


def test_refusals_after_the_fit():
    data = study()
    fit = fit_with(data, ["strata", "nominal"])
    with pytest.raises(ValueError, match="'c'"):
        fit.cdf(data[:1].assign(site="c"), 2)
    with pytest.raises(ValueError, match="no one head"):
        _ = fit.head
    with pytest.raises(ValueError, match="scale"):
        fit.coef_table(part="scale")
    with pytest.raises(ValueError, match=r"nested|strata"):
        fit.lr_test(fit_with(data, ["scale"]))
    with pytest.raises(ValueError, match=r"truncation|same"):
        fit_with(data, ["truncation"]).lr_test(torchcpm.fit_formula("y ~ x", data))
    with pytest.raises(ValueError, match="cannot be told apart"):
        torchcpm.fit_formula("y ~ x + site", data, strata="site")


def test_missing_values_in_any_part_drop_the_row():
    data = study()
    holed = data.copy()
    for row, column in enumerate(["u", "w", "site", "entry"]):
        holed.loc[row, column] = None
    fit = fit_with(holed, OPTIONS)
    assert fit.n_dropped == 4
    close(fit.beta, fit_with(data[4:], OPTIONS).beta)


def test_the_plot_of_an_effect_shows_its_table():
    fit = fit_with(study(), ["varying"])
    axes, table = plots.varying_effect(fit, "x"), fit.varying_effect("x")
    assert set(table["estimate"]) <= set(axes.lines[0].get_ydata())
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    close([band.min(), band.max()], [table["lower"].min(), table["upper"].max()])


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
@pytest.mark.slow
def test_every_tensor_is_made_on_the_fits_device(solver, device):
    data = study()
    expected, new = fit_with(data, OPTIONS, "Censored(low, high)").beta, data[:3]
    with torch.device("meta"):
        fit = fit_with(data, OPTIONS, "Censored(low, high)", solver=solver, device=device)
        fit.summary(), fit.anova("lr"), fit.residuals(), fit.parallel_slopes(), fit.mean(new)
        fit.cdf(new, 2, simultaneous=True), fit.varying_effect("x", stratum="a")
        fit.contrast(new[:1], new[1:], "quantile", 0.5, method="discrete")
        binned = fit_with(
            study(levels=None), ["varying", "truncation"], max_levels=5, device=device
        )
        binned.quantile(new)
    assert fit.beta.device == device
    close(fit.beta, expected, 1e-6)


def test_the_bias_of_small_strata_is_reported():
    with pytest.warns(UserWarning, match=r"about 5 rows in each.*too large by roughly \d+%"):
        torchcpm.fit_formula(
            "y ~ x + z", study(1500, levels=None)[:1000].assign(s=np.arange(1000) // 5), strata="s"
        )


def unaffected(n=20_000):
    """x has no effect, but only its rows are censored early or enter late."""
    random = np.random.default_rng(1)
    x, time, limit = random.integers(0, 2, n), 85 * random.weibull(3, n), random.uniform(0, 120, n)
    lost = Censored.from_events(np.where(x, time.clip(max=limit), time), (x == 0) | (time <= limit))
    seen = time > x * limit
    return (x, lost), (x[seen], time[seen], (x * limit)[seen])


@pytest.mark.parametrize("levels", [5, 10])
def test_limits_inside_bins_invent_no_effect(levels):
    (x, lost), (late, time, entry) = unaffected()
    for X, y, link, limits in (
        (x, lost, "cloglog", None),
        (x, Censored(-lost.high, -lost.low), "loglog", None),
        (late, time, "cloglog", (entry, None)),
        (late, -time, "loglog", (None, -entry)),
    ):
        exact, fit = (
            torchcpm.fit(X, y, link, truncation=limits, max_levels=k) for k in (None, levels)
        )
        assert abs(fit.beta - exact.beta) < 0.13 / levels


def test_limits_that_the_likelihood_cannot_place_are_reported():
    (x, lost), (late, time, entry) = unaffected(2000)
    with pytest.warns(UserWarning, match="lost to follow-up beyond the bound 60"):
        torchcpm.fit(x, lost, bounds=(60, None))
    with pytest.warns(UserWarning, match="limit inside a censoring interval or beyond a bound"):
        torchcpm.fit(late, time, bounds=(60, None), truncation=(entry, None))
    with pytest.warns(UserWarning, match="limit inside a censoring interval or beyond a bound"):
        torchcpm.fit(
            late, Censored(time // 20 * 20, time // 20 * 20 + 20), truncation=(entry, None)
        )
    with pytest.warns(UserWarning, match="a bin stands at one mean"):
        torchcpm.fit(late, time, max_levels=10).mean([1])


def test_strata_may_be_tuples_but_not_a_list_of_columns(tmp_path):
    data = study().assign(site=lambda d: list(zip(d.site, d.w, strict=True)))
    fit = fit_with(data, ["strata"])
    fit.save(tmp_path / "fit")
    close(torchcpm.load(tmp_path / "fit").cdf(data[:5], 2), fit.cdf(data[:5], 2))
    with pytest.raises(ValueError, match="takes one column"):
        torchcpm.fit_formula("y ~ x", data, strata=["site", "w"])
