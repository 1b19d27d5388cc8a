"""Effects, the probabilities of levels, and a fit's working parts."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.linear.mixed_models import grouped
from tests.linear.wider_models import OPTIONS, DenseModel, fit_with, study
from tests.support import REFERENCE, close
from torchcpm import plots

pytestmark = pytest.mark.filterwarnings(
    "ignore:offset. it is divided", "ignore:truncation. this averages"
)

QUAKES = pd.read_csv(REFERENCE / "quakes.csv").assign(deep=lambda d: d["depth"] > 300)


def test_effects_match_rms():
    table = torchcpm.fit_formula("stations ~ rcs(mag, [4.2, 4.6, 5.2]) * deep", QUAKES).effects()
    assert table["held"].tolist() == ["deep = 0.0", "mag = 4.6"]
    close(table.loc["mag", ["from", "to"]], [4.3, 4.9])
    # summary() of rms 6.5's orm.
    close(
        np.log(table[["estimate", "lower", "upper"]]),
        [[3.880064, 3.530114, 4.230015], [0.690419, 0.383151, 0.997687]],
        1e-4,
    )


@pytest.mark.parametrize(("link", "sign"), [("logit", 1), ("cloglog", -1), ("probit", 0)])
def test_a_straight_effect_is_its_coefficient_times_the_range(link, sign):
    data = study()
    copies = data.loc[data.index.repeat(data.copies)]
    widths = [np.diff(copies.x.quantile([0.25, 0.75])).item(), 1]
    for fit in (
        torchcpm.fit_formula("y ~ x + w", data, link, weights="copies"),
        torchcpm.fit(data[["x", "w"]], data.y, link, weights=data.copies),
    ):
        expected = fit.coef_table()[["estimate", "lower", "upper"]].mul(widths, axis=0).to_numpy()
        expected = np.exp(sign * expected[:, [0, *[1, 2][::sign]]]) if sign else expected
        close(fit.effects()[["estimate", "lower", "upper"]], expected)
        close(fit.effects()["p"], fit.coef_table()["p"])


def test_effects_take_ranges_and_leave_out_what_has_no_one_ratio():
    fit = torchcpm.fit_formula("y ~ x * site + z", study(), scale="z")
    with pytest.warns(UserWarning, match="'z' changes along the outcome"):
        table = fit.effects({"x": (1, 0, 2)}, {"site": "b", "z": 0})
    assert list(table.index) == ["x", "x", "site"]
    close(np.log(table["estimate"][:2]), float(fit.beta[0] + fit.beta[-1]) * np.array([-1, 1]))
    with pytest.raises(ValueError, match="'age' is not a predictor"):
        fit.effects({"age": (1, 2)})


def test_a_number_marked_as_a_category_has_an_effect_for_each():
    data = study().assign(**{"ph.ecog": lambda d: d["copies"]})
    fit = torchcpm.fit_formula("y ~ C(ph.ecog)", data)
    close(np.log(fit.effects()["estimate"]), fit.beta)


def test_the_forest_plot_shows_the_table_and_keeps_text_as_text():
    data = study().assign(site=lambda d: d.site.map({"a": "$a", "b": r"$\b"}))
    fit = torchcpm.fit_formula("y ~ x + site", data)
    axes = plots.forest(fit)
    axes.figure.canvas.draw()
    close(axes.lines[0].get_xdata(), fit.effects()["estimate"])


@pytest.mark.parametrize("names", [[], list(OPTIONS)])
def test_probabilities_match_the_delta_method(names):
    data = study()
    fit, new = fit_with(data, names), data[:6]
    dense, table = DenseModel(fit, data, names), fit.probabilities(new)

    def masses(theta):
        cdf = [dense.cdf(theta, new, torch.full((6,), y).double()) for y in range(6)]
        return torch.stack(cdf, 1).diff().flatten()

    dense.check(table, masses)
    assert table["y"].tolist() == [1, 2, 3, 4, 5] * 6
    assert ((table.lower > 0) & (table.lower < table.estimate) & (table.upper < 1)).all()


def test_an_unused_category_gets_no_probability_and_strata_keep_their_own_levels():
    data = study()
    data["grade"] = pd.Categorical.from_codes(data.y.astype(int), list("uvwxyz"), ordered=True)
    table = torchcpm.fit_formula("grade ~ x", data).probabilities(data[:1])
    assert table["y"].tolist() == list("uvwxyz") and table["upper"][0] == 0
    close(
        table[1:].iloc[:, 2:],
        torchcpm.fit_formula("y ~ x", data).probabilities(data[:1]).iloc[:, 2:],
    )
    fit = torchcpm.fit_formula("y ~ x", data[(data.site == "a") | (data.y > 2)], strata="site")
    table = fit.probabilities({"x": 1, "site": ["b", "a"]})
    assert table["y"].tolist() == [3, 4, 5, 1, 2, 3, 4, 5]
    close(table.groupby("row")["estimate"].sum(), [1, 1])


def test_probabilities_with_random_effects_add_up_to_the_cdf():
    data = grouped()
    fit = torchcpm.fit_formula("y ~ x + (1 | id)", data)
    for kind in ("population", "group"):
        table, cdf = (
            fit.probabilities(data[:1], random=kind),
            fit.cdf(data[:1], [1, 2, 3], random=kind),
        )
        close(table["estimate"].cumsum()[:3], cdf["estimate"])
        close(table["se"][0], cdf["se"][0])


@pytest.mark.parametrize("options", [{}, {"scale": "u", "strata": "site"}])
def test_the_working_parts_give_the_fits_own_answers(options):
    data = study(levels=None)
    fit = torchcpm.fit_formula("y ~ rcs(x, [0.5, 1, 1.5]) + z", data, offset="shift", **options)
    close(fit.design_matrix(), fit.design_matrix(data))
    close(fit.design_matrix(data)["z"], data.z)
    close(fit.linear_predictor(), fit.design_matrix() @ fit.beta.numpy() + data["shift"])
    close(fit.linear_predictor(data), fit.linear_predictor())
    assert list(fit.knots().values()) == [[0.5, 1, 1.5]]
    new = data[data.site == "a"][:5]
    close(fit.distribution(new).cdf(2.0), fit.cdf(new, 2.0)["estimate"])
    close(fit.distribution(new).mean, fit.mean(new)["estimate"])


def imputed(shift):
    return QUAKES.assign(
        mag=QUAKES["mag"].mask(QUAKES.index % 4 == 0, np.roll(QUAKES["mag"], shift))
    )


def test_pooling_matches_hmisc():
    table = torchcpm.pool(
        torchcpm.fit_formula("stations ~ mag + deep", imputed(k)) for k in (1, 2, 3)
    )
    # fit.mult.impute of Hmisc, with rms's orm.
    close(table[["estimate", "se"]], [[4.036159, 0.195183], [0.181659, 0.116535]], 1e-5)
    np.testing.assert_allclose(table["df"], [458.104, 289.296], rtol=1e-3)
    same = torchcpm.fit_formula("stations ~ mag + C(deep)", QUAKES)
    close(
        torchcpm.pool([same, same])[["lower", "upper", "p"]],
        same.coef_table()[["lower", "upper", "p"]],
    )


@pytest.mark.parametrize("basis", ["rcs(x, 4)", "scale(x)", "bs(x, df=4)", "poly(x, 2)"])
def test_fits_whose_bases_differ_are_not_pooled(basis):
    fits = [torchcpm.fit_formula(f"y ~ {basis}", study(seed=seed)) for seed in (0, 0, 1)]
    assert (torchcpm.pool(fits[:2])["missing"] == 0).all()
    with pytest.raises(ValueError, match=r"fits\[2\] has other knots"):
        torchcpm.pool(fits)


def test_the_plots_of_rows_draw_the_fits_own_numbers():
    data = study()
    fit, new = torchcpm.fit_formula("y ~ x", data), data.loc[[0, 1, 1]]
    widths = np.reshape([bar.get_width() for bar in plots.probabilities(fit, new).patches], (5, 3))
    close(widths.T.ravel(), fit.probabilities(new)["estimate"])
    close(
        plots.survival(fit, new).lines[0].get_ydata(),
        fit.exceedance(new[:1], range(6))["estimate"],
    )
    means = plots.residuals(fit, data["w"][::-1]).lines[1].get_ydata()
    close(means, fit.residuals().groupby(data["w"]).mean())


def test_residuals_show_an_omitted_square():
    data = study(levels=None).assign(y=lambda d: d.y + 4 * (d.x - 1) ** 2)
    for terms, bends in (("x", True), ("x + I(x**2)", False)):
        means = (
            plots.residuals(torchcpm.fit_formula(f"y ~ {terms}", data), "x").lines[1].get_ydata()
        )
        assert (abs(means).max() > 0.35) == bends


def test_a_survival_time_labels_its_axis():
    fit = torchcpm.fit_formula("Censored.from_events(stations, deep) ~ mag", QUAKES)
    assert plots.survival(fit, QUAKES[:1]).get_xlabel() == "stations"
