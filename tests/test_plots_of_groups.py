"""Pictures of the groups of a fit with random effects."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import torchcpm
from tests.support import close
from torchcpm import plots


def repeated_measures():
    random, rows = np.random.default_rng(0), np.arange(300)
    data = pd.DataFrame({"id": rows // 6, "site": np.array(["$^$", "b", "c"])[rows // 6 % 3]})
    data["visit"], effects = rows % 6, random.normal(size=(2, 50))[:, data["id"]]
    latent = 2 * effects[0] + (0.3 + effects[1]) * data["visit"] + random.logistic(size=300)
    return data.assign(y=np.ceil(8 * latent.rank(pct=True)))


GROUPED = repeated_measures()
SLOPES = torchcpm.fit_formula("y ~ visit + (1 + visit | id)", GROUPED, quadrature=1)
NESTED = torchcpm.fit_formula("y ~ visit + (1 | site/id)", GROUPED)


def test_each_random_effect_is_drawn_sorted_with_its_intervals():
    panels = plots.group_effects(SLOPES, level=0.8).figure.axes
    for ax, effect in zip(panels, ["Intercept", "visit"], strict=True):
        table = SLOPES.group_effects(0.8).query(f"effect == '{effect}'").sort_values("estimate")
        close(ax.lines[0].get_xdata(), table["estimate"])
        close(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
        assert ax.texts[0].get_text().split()[1] == str(table["group"].iloc[-1])


def test_few_groups_are_named_as_text():
    ax = plots.group_effects(NESTED, factor="site", ax=pyplot.subplots()[1])
    order = NESTED.group_effects().query("factor == 'site'").sort_values("estimate")["group"]
    assert [label.get_text().replace("\\", "") for label in ax.get_yticklabels()] == list(order)
    ax.figure.canvas.draw()


def test_a_groups_curve_is_its_own_prediction():
    x, y = plots.effect(SLOPES, "visit", "mean", by={"id": [3, 7]}).lines[1].get_data()
    close(y, SLOPES.mean({"visit": x, "id": 7}, random="group")["estimate"])
    close(plots.effect(SLOPES, "visit", "mean", group={"id": 7}).lines[0].get_ydata(), y)
    every = plots.effect(SLOPES, "visit", "mean", by="id")
    assert len(every.lines) == 50 and every.get_legend() is None
    close(every.lines[7].get_ydata(), y)
    typical = plots.effect(SLOPES, "visit", "mean", random="typical").lines[0].get_ydata()
    close(typical, SLOPES.mean({"visit": x}, random="typical")["estimate"])

    own = SLOPES.group_effects().query("group == 7")["estimate"].to_numpy()
    shift = plots.effect(SLOPES, "visit", "linear", group={"id": 7}).lines[0].get_ydata()
    close(shift, own[0] + own[1] * x + SLOPES.beta.item() * (x - 2))
    for draw, predict in [(plots.cdf, SLOPES.cdf), (plots.survival, SLOPES.exceedance)]:
        x, y = draw(SLOPES, GROUPED[:1], random="group").lines[0].get_data()
        close(y, predict(GROUPED[:1], x, random="group")["estimate"])


def test_a_factor_that_is_not_named_stays_the_populations():
    x, y = plots.effect(NESTED, "visit", "mean", group={"site": "b"}).lines[0].get_data()
    close(y, NESTED.mean({"visit": x, "site": "b", "id": -1}, random="group")["estimate"])
    close(plots.effect(NESTED, "site", "mean", group={}).lines[0].get_xdata(), range(3))


def test_a_fit_to_arrays_has_its_groups_curves():
    fit = torchcpm.fit(GROUPED["visit"].to_numpy(), GROUPED["y"], groups=GROUPED["id"].to_numpy())
    x, y = plots.effect(fit, "x1", "mean", by={"groups": [7]}).lines[0].get_data()
    close(y, fit.mean(x, groups=7)["estimate"])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: plots.effect(SLOPES, "visit", group={"id": 99}), "no group '99' of id"),
        (lambda: plots.effect(SLOPES, "visit", group={"who": 1}), "'who' names no groups"),
        (lambda: plots.effect(SLOPES, "visit", group={"id": [1, 2]}), "one label"),
        (lambda: plots.effect(SLOPES, "visit", random="group"), "No whole group"),
        (lambda: plots.effect(SLOPES, "visit", by="id", random="typical"), "Leave it out"),
        (lambda: plots.effect(NESTED, "visit", by={"id": [1]}), "'id' alone names no group"),
        (lambda: plots.effect(NESTED, "visit", group={"site": "c", "id": 1}), "no group 'c:1'"),
        (lambda: plots.group_effects(SLOPES, "age"), "effect is 'age'"),
        (lambda: plots.group_effects(SLOPES, ax=pyplot.subplots()[1]), "ax= holds one"),
        (lambda: plots.group_effects(torchcpm.fit_formula("y ~ visit", GROUPED)), "no random"),
    ],
)
def test_a_mistake_about_groups_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
