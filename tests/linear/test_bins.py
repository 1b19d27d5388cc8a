"""An answer from bins agrees with the unbinned fit, has limits that cover it, or is refused."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcpm
from tests.support import close
from torchcpm import plots
from torchcpm.outcomes.binning import Bins

pytestmark = pytest.mark.filterwarnings("ignore:max_levels binned")
NEW = pd.DataFrame({"x": [0, 1]})
Q = [0.01, 0.2, 0.5, 0.8, 0.97, 0.995]


def outcomes(kind, seed, n=1500):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.integers(0, 2, n)})
    y = np.exp(0.5 * data["x"] + 0.6 * random.logistic(size=n))
    y = {"mirrored": -y, "counts": np.floor(2 * y), "float32": y.astype("float32")}.get(kind, y)
    stop = np.where(random.random(n) < 0.1, 1.5, 1) if kind == "survival" else np.inf
    return data.assign(y=y.clip(upper=stop), event=y <= stop)


def fits(kind, seed, form, levels, folder):
    data, formula = outcomes(kind, seed), "Censored.from_events(y, event) ~ x"
    options = {"bounds": (0.5, 4)} if kind == "bounds" else {}
    whole = torchcpm.fit_formula(formula, data, **options)
    binned = whole
    if form != "coarse":
        binned = torchcpm.fit_formula(formula, data, max_levels=levels, **options)
    if form != "max_levels":
        binned.save(folder / "fit", rows=False, max_levels=levels)
        binned = torchcpm.load(folder / "fit")
    return data, whole, binned


def covers(found, expected, unless=False):
    """Where the whole fit has an answer, a binned one has limits about it or has none."""
    value = expected["estimate"].where(~expected.get("censored", expected["estimate"].isna()))
    assert not (
        (found["lower"] > value + 1e-9) | (found["upper"] < value - 1e-9) & ~np.asarray(unless)
    ).any()
    assert not ((found["lower"] > found["estimate"]) | (found["upper"] < found["estimate"])).any()


@pytest.mark.parametrize("form", ["max_levels", "coarse", "both"])
@pytest.mark.parametrize("kind", ["skewed", "mirrored", "counts", "survival", "bounds", "float32"])
@settings(max_examples=3)
@given(seed=st.integers(0, 99), levels=st.integers(5, 20))
def test_limits_cover_the_unbinned_answer(kind, form, seed, levels, tmp_path_factory):
    data, whole, binned = fits(kind, seed, form, levels, tmp_path_factory.mktemp("bins"))
    y = data["y"].quantile([0, 0.03, 0.4, 0.75, 0.96, 0.999]).to_numpy()
    # A limit at a censored end means "at least", so it may be below the whole fit's answer.
    top = float(binned.head.levels[-1]) if binned.n_censored["right"] else np.nan
    a, b = {"x": 1}, {"x": 0}
    for question in (
        lambda fit: fit.cdf(NEW, y),
        lambda fit: fit.exceedance(NEW, y),
        lambda fit: fit.average("exceedance", y),
        lambda fit: fit.contrast(a, b, "cdf", y),
        lambda fit: fit.quantile(NEW, Q, method="discrete"),
        lambda fit: fit.contrast(a, b, "quantile", Q, method="discrete"),
        lambda fit: fit.average("quantile", Q, data=NEW, method="discrete"),
        lambda fit: fit.average_contrast(a, b, "probabilistic_index", data=NEW),
        lambda fit: fit.mean(NEW),
        lambda fit: fit.restricted_mean(NEW, y[2]),
        lambda fit: fit.trimmed_mean(NEW),
        lambda fit: fit.contrast(a, b, "mean"),
        lambda fit: fit.average("mean", data=NEW),
    ):
        try:
            found = question(binned)
        except ValueError as error:
            assert any(cause in str(error) for cause in ("censor", "needs the rows"))
            continue
        covers(found, question(whole), "q" in found and found["upper"] >= top - 1e-9)


@pytest.mark.parametrize("form", ["max_levels", "coarse"])
def test_a_quantile_that_was_never_reached_is_the_end_of_follow_up(form, tmp_path):
    _, whole, binned = fits("survival", 0, form, 10, tmp_path)
    found, end = binned.quantile({"x": 1}, 0.95).iloc[0], float(binned.head.levels[-1])
    assert found["censored"] and found["lower"] == found["upper"] == found["estimate"] == end
    assert form == "coarse" or end == whole.quantile({"x": 1}, 0.95)["estimate"].item() == 1.5
    assert np.isnan(plots.effect(binned, "x", "quantile", 0.95).lines[0].get_ydata()).all()


@pytest.mark.parametrize("form", ["max_levels", "coarse"])
def test_a_tied_level_is_a_value_and_a_bin_is_flagged(form, tmp_path):
    data, _, binned = fits("counts", 1, form, 8, tmp_path)
    table = binned.probabilities(NEW[:1])
    counts = data["y"].groupby(np.searchsorted(table["y"][:-1], data["y"])).nunique()
    assert table["censored"].tolist() == (counts > 1).tolist() and 1 < table["censored"].sum() < 6
    assert (
        not binned.quantile(NEW, 0.1)["censored"].any()
        and binned.quantile(NEW, 0.99)["censored"].all()
    )
    assert not binned.cdf(NEW, [0.5, 1, 10**6])["censored"].any()
    with pytest.warns(UserWarning, match="inside a bin"):
        assert binned.exceedance(NEW, data["y"].max() - 1).eval("censored & upper > 0").all()
    with pytest.raises(ValueError, match="inside a bin"):
        binned.trimmed_mean(NEW, (0, data["y"].max() - 1))


@pytest.mark.parametrize("form", ["max_levels", "coarse"])
def test_the_distribution_spreads_each_bin_about_its_mean(form, tmp_path):
    _, whole, binned = fits("skewed", 2, form, 20, tmp_path)
    with pytest.warns(UserWarning, match="interpolated"):
        dist = binned.distribution(NEW)
    close(dist.mean, binned.mean(NEW)["estimate"])
    assert (dist.mean / whole.distribution(NEW).mean - 1).abs().max() < 0.05
    q = torch.tensor(Q, dtype=torch.float64)[:, None]
    close(dist.cdf(dist.icdf(q)), q.expand(-1, 2))
    close(dist.to_latent(dist.icdf(q)), q.logit().expand(-1, 2), 1e-6)
    close(dist.from_latent(q.logit()), dist.icdf(q))
    close(dist.icdf(q).T.flatten(), binned.quantile(NEW, Q)["estimate"])
    assert (dist.icdf(q) / whole.distribution(NEW).icdf(q) - 1)[1:-1].abs().max() < 0.25
    draws = dist.sample((40_000,))
    close(
        (draws - 1).abs().mean(0) - (draws - draws.roll(1, 0)).abs().mean(0) / 2,
        dist.crps(1.0),
        0.02,
    )
    close(dist.log_prob(dist.enumerate_support()).exp().T, dist.probs)


def test_a_curves_band_covers_the_unbinned_curve(tmp_path):
    _, whole, binned = fits("skewed", 3, "coarse", 5, tmp_path)
    x, drawn = plots.cdf(binned, NEW[:1]).lines[0].get_data()
    assert len(x) > 100 and (np.diff(drawn) >= 0).all()
    covers(binned.cdf(NEW[:1], x), whole.cdf(NEW[:1], x))


@given(st.floats(-9, 9), st.floats(0.01, 9), st.floats(0.01, 99))
def test_the_shape_within_a_bin_has_its_mean(low, under, over):
    bins = Bins(*torch.tensor([[low], [low + under + over], [low + under]], dtype=torch.float64))
    shares, cell = (torch.arange(10**5).double() + 0.5) / 10**5, torch.tensor([0])
    values = bins.value_at(cell, shares)
    close(values.mean(), low + under, 1e-3)
    close(bins.share_at(cell, values), shares)
