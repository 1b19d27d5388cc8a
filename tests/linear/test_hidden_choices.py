"""Where a choice decides the answer, it is the right one, or is said, or is asked for."""

import numpy as np
import pandas as pd
import pytest

import torchcpm
from tests.linear.contract import DATA, NEW, fit_with
from tests.support import close
from torchcpm import plots

# Whatever is not expected to warn must not.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_an_average_of_truncated_rows_says_so_and_other_rows_give_the_truth():
    random = np.random.default_rng(0)
    people = pd.DataFrame({"x": random.normal(size=4000), "entry": random.uniform(-0.3, 2, 4000)})
    people["time"] = random.exponential(size=4000) * np.exp(people["x"])
    seen = people[people["time"] > people["entry"]]
    fit = torchcpm.fit_formula("time ~ x", seen, "cloglog", truncation=("entry", None))
    with pytest.warns(UserWarning, match=r"no sample of the population.*data="):
        fit.average("exceedance", 1.0)
    close(
        fit.average("exceedance", 1.0, data=people)["estimate"], (people["time"] > 1).mean(), 0.02
    )


@pytest.mark.parametrize("how", [{}, {"rows": False}, {"rows": False, "max_levels": 20}])
def test_an_offset_is_held_at_its_median_and_the_plot_says_so(how, tmp_path):
    data = DATA[:359].assign(shift=DATA["shift"] + 6)
    fit_with(["offset"], data).save(tmp_path / "fit", **how)
    fit, median = torchcpm.load(tmp_path / "fit"), data["shift"].median()
    close(fit.typical_rows()["shift"], [median])
    for held in (None, 5.0):
        ax = plots.effect(fit, "x", "exceedance", 4, values=[1.0], offset=held)
        assert ax.get_title() == f"shift = {held or median:.4g}"
        expected = fit.exceedance(fit.typical_rows(x=1.0), 4, offset=held or median)
        close(ax.lines[0].get_ydata(), expected["estimate"])


def test_an_offset_that_is_on_the_axis_moves_along_it():
    fit = torchcpm.fit_formula("y ~ arm", DATA, offset="x")
    drawn = plots.effect(fit, "x", "exceedance", 4, values=[0.0, 2.0]).lines[0].get_ydata()
    close(drawn, fit.exceedance(fit.typical_rows(x=[0.0, 2.0]), 4)["estimate"])


def test_with_an_offset_a_scales_origin_is_said_or_chosen():
    years = DATA.assign(year=DATA["u"] + 2010)
    with pytest.warns(UserWarning, match=r"unit is taken to be.*'year' = 0.*center"):
        assert "Offset " in fit_with(["offset"], years, scale="year").summary()
    close(*(fit_with(["offset"], years, scale=f"center({name})").loglik for name in ("u", "year")))


def test_pool_refuses_fits_whose_coefficients_mean_different_things():
    fit = fit_with(["categories"])
    backwards = DATA["grade"].cat.reorder_categories(list("HGFEDCBA"))
    for other, message in (
        (fit_with(["categories"], DATA.assign(grade=backwards)), "depends on their order"),
        (fit_with([]), "depends on their order"),
        (fit_with(["categories", "scale"]), "other terms"),
        (fit_with(["categories", "strata"]), "other strata"),
    ):
        with pytest.raises(ValueError, match=message):
            torchcpm.pool([fit, other])
    fewer = DATA[DATA["grade"] != "C"].assign(
        grade=lambda d: d["grade"].cat.remove_unused_categories()
    )
    assert len(torchcpm.pool([fit, fit_with(["categories"], fewer)])) == 2


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit, **stray: fit.cdf(NEW, 3, **stray),
        lambda fit, **stray: fit.distribution(NEW, **stray),
        lambda fit, **stray: fit.contrast(NEW, NEW, **stray),
        lambda fit, **stray: fit.contrast_test(NEW, NEW, **stray),
        lambda fit, **stray: fit.average(**stray),
        lambda fit, **stray: fit.average_contrast({}, {}, data=NEW, **stray),
        lambda fit, **stray: fit.validate(**stray),
        lambda fit, **stray: fit.validate(data=DATA, **stray),
        lambda fit, **stray: plots.probabilities(fit, NEW, **stray),
    ],
)
@pytest.mark.parametrize("stray", [{"levle": 0.9}, {"name": "x"}, {"wieghts": None}])
def test_an_unknown_keyword_is_refused_by_name(ask, stray):
    with pytest.raises(TypeError, match=f"no argument '{next(iter(stray))}'"):
        ask(fit_with([]), **stray)


@pytest.mark.parametrize("labels", [lambda i: i + 2**60, lambda i: i / 10, "s{}".format])
def test_groups_keep_their_labels(labels, tmp_path):
    data = DATA.assign(id=DATA["id"].map(labels))
    fit_with(["random"], data).save(tmp_path / "fit")
    fit = torchcpm.load(tmp_path / "fit")
    assert set(fit.group_effects()["group"]) == set(data["id"])
    expected = fit_with(["random"]).cdf(DATA[::60], 3, random="group")["estimate"]
    close(fit.cdf(data[::60], 3, random="group")["estimate"], expected, 1e-5)


def test_residuals_are_drawn_by_category():
    fit = fit_with([])
    ax = plots.residuals(fit, "arm")
    assert [each.get_text() for each in ax.get_xticklabels()] == ["new", "old"]
    close(ax.lines[1].get_ydata(), fit.residuals().groupby(DATA["arm"]).mean())


@pytest.mark.parametrize("options", [{"robust": True}, {"cluster": np.arange(300) // 2}])
def test_fit_many_warns_of_a_robust_error_that_few_rows_inform(options):
    random = np.random.default_rng(0)
    data, Y = pd.DataFrame({"g": ["rare"] * 60 + ["a", "b"] * 120}), random.normal(size=(300, 4))
    torchcpm.fit_many("g", Y, data=data, **options)
    Y[2:60, 1] = np.nan
    with pytest.warns(UserWarning, match=r"inform 'g\[T.rare\]', in 1 outcome \('y2'\)"):
        torchcpm.fit_many("g", Y, data=data, **options)
    with pytest.warns(UserWarning, match="in 4 outcomes"):
        torchcpm.fit_many(
            "g", Y[:, [0, 2, 3, 0]], data=data.assign(g=["rare"] * 2 + ["a", "b"] * 149), **options
        )
