import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torchcpm
from tests.support import censor, close, simulate
from torchcpm import plots

X, Y = simulate(2000)
DATA = pd.DataFrame({"y": Y.round(), "x": X[:, 1], "g": np.where(X[:, 0] > 0, "$a^$", "_b")})


def test_each_plot_draws_the_fits_own_numbers_on_the_given_axes():
    fit, axes = torchcpm.fit_formula("y ~ x + g", DATA), pyplot.subplots(3)[1]
    assert plots.transformation(fit, ax=axes[0]) is axes[0] and len(axes[0].collections) == 2
    close(axes[0].lines[0].get_ydata()[:-1], fit.transformation(centred=True)["estimate"])
    x, mean = plots.effect(fit, "x", "mean", ax=axes[1]).lines[0].get_data()
    close(mean, fit.mean({"x": x, "g": DATA["g"].mode()[0]})["estimate"])
    y, cdf = plots.cdf(fit, DATA[:2], ax=axes[2]).lines[1].get_data()
    close(cdf, fit.cdf(DATA[1:2], y)["estimate"])


def test_a_median_is_drawn_inside_intervals_but_not_in_a_censored_end():
    blurred = torchcpm.fit(X[:200], censor(Y[:200], "interval"))
    assert np.isfinite(plots.effect(blurred, "x2").lines[0].get_ydata()).all()
    median = plots.effect(torchcpm.fit(X, Y, bounds=(1, None)), "x2").lines[0].get_ydata()
    assert np.isnan(median[-1]) and np.nanmin(median) > 1


def test_labels_stay_text():
    data = DATA.assign(y=pd.cut(Y.numpy(), [0, 1, 3, np.inf], labels=["$^$", "mid", "high"]))
    fit = torchcpm.fit_formula("y ~ x + g", data)
    ax = plots.effect(fit, "x", by="g")
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$a^\$", "_b"]
    for drawn in (ax, plots.effect(fit, "g", "exceedance", "$^$"), plots.transformation(fit)):
        drawn.figure.canvas.draw()


def test_a_matrix_fit_holds_other_columns_at_their_medians():
    fit = torchcpm.fit(X, Y)
    close(fit.typical_rows(x1=[0, 1])["x2"], [X[:, 1].median()] * 2)
    with pytest.raises(ValueError, match="'age' is not a predictor"):
        plots.effect(fit, "age")


def test_a_correct_model_looks_right_despite_ties_and_a_wrong_one_does_not():
    fit = torchcpm.fit(X, Y.round())
    expected, residuals = plots.residual_qq(fit).lines[0].get_data()
    assert np.abs(expected - residuals).max() < 0.05
    for shift, flat in ((0, True), (1, False)):
        bars = plots.pit(fit.head(X @ fit.beta + shift), Y.round()).patches
        assert (torch.tensor([bar.get_height() - 1 for bar in bars]).abs().max() < 0.25) == flat


@pytest.mark.parametrize("bounds", [None, (None, 3)])
def test_every_step_is_shaded(bounds):
    fit = torchcpm.fit(X, Y.round().clamp(max=4), bounds=bounds)
    for band in plots.transformation(fit).collections:
        for row in fit.transformation(centred=True).itertuples():
            point = (row.y + 0.5, row.estimate + row.se)
            assert any(path.contains_point(point) for path in band.get_paths())


def test_the_transformation_does_not_depend_on_where_zero_is():
    near, far = (torchcpm.fit(X + shift, Y.round()) for shift in (0, 1000))
    bands = [plots.transformation(fit, simultaneous=False).collections[0] for fit in (near, far)]
    close(*(band.get_paths()[0].vertices for band in bands), 1e-6)
    assert plots.transformation(far, centred=False).get_ylim()[1] > 100


def test_a_flag_is_two_points_and_by_takes_typical_values():
    fit = torchcpm.fit(X, Y)
    assert list(plots.effect(fit, "x1").lines[0].get_xdata()) == [0, 1]
    legend = plots.effect(fit, "x1", by="x2").get_legend()
    close(
        [float(text.get_text()) for text in legend.texts],
        np.quantile(X[:, 1], [0.25, 0.5, 0.75]),
        2e-3,
    )
    assert len(plots.effect(fit, "x2", by={"x1": [0, 0.5, 1]}).lines) == 3


def test_an_effect_on_the_links_scale_is_the_coefficient_times_the_distance():
    fit = torchcpm.fit(X, Y)
    x, shift = plots.effect(fit, "x2", "linear").lines[0].get_data()
    close(shift, (x - float(X[:, 1].median())) * float(fit.beta[1]))
