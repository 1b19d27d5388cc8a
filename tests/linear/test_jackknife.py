import numpy as np
import pytest
from scipy import stats

import torchcpm
from tests.linear.wider_models import OPTIONS, fit_with, study
from tests.support import censor, close, simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore:offset. it is divided", "ignore:truncation. this averages"
)


@pytest.mark.parametrize("kind", ["none", "right", "interval"])
def test_it_is_the_spread_of_the_fits_without_each_cluster(kind, tmp_path):
    (X, y), cluster = simulate(160), np.arange(160) % 8
    y = censor(y, kind)
    torchcpm.fit(X, y, cluster=cluster, jackknife=True).save(tmp_path / "fit")
    fit, rest = (
        torchcpm.load(tmp_path / "fit"),
        [torchcpm.fit(X[cluster != g], y[cluster != g]) for g in range(8)],
    )
    moves = np.array([(each.beta - fit.beta).numpy() for each in rest])
    close(fit.cov, 7 / 8 * moves.T @ moves, 1e-5)
    table = fit.coef_table()
    close(table["upper"] - table["estimate"], stats.t(7).isf(0.025) * table["se"])
    close(table["p"], 2 * stats.t(7).sf(abs(table["z"])))
    close(fit.anova()["p"][:2], table["p"])
    close(fit.effects()["p"], table["p"])
    assert "jackknife over 8 clusters" in fit.summary()
    if kind != "interval":
        values = [each.transformation(2.0, None)["estimate"].item() for each in (fit, *rest)]
        close(
            fit.transformation(2.0)["se"],
            np.sqrt(7 / 8 * np.square(np.subtract(values[1:], values[0])).sum()),
            1e-5,
        )


def test_a_cluster_with_the_extreme_outcome_does_not_swamp_a_mean():
    y, cluster = simulate(300)[1].log(), np.arange(300) % 10
    means = [y[cluster != g].mean() - y.mean() for g in range(10)]
    se = torchcpm.fit(None, y, cluster=cluster, jackknife=True).mean(None)["se"]
    close(se / np.sqrt(0.9 * np.square(means).sum()), [1], 0.05)


@pytest.mark.parametrize("name", OPTIONS)
def test_with_many_clusters_it_nears_the_sandwich_in_every_model(name):
    data = study().assign(id=lambda d: d["id"] % 30)
    plain, jack = (fit_with(data, [name], cluster="id", jackknife=each) for each in (False, True))
    for ask in (
        lambda f: f.cdf(data[:2], 2),
        lambda f: f.average("cdf", 2),
        lambda f: f.coef_table(),
    ):
        close(ask(jack)["se"] / ask(plain)["se"], 1.03, 0.05)
    band, points = (
        jack.cdf(data[:1], 2, simultaneous=each)["upper"].item() for each in (True, False)
    )
    assert band > points


def test_it_needs_clusters_of_which_none_decides_a_coefficient():
    (X, y), cluster = simulate(160), np.arange(160) % 8
    with pytest.raises(ValueError, match="Pass cluster="):
        torchcpm.fit(X, y, jackknife=True)
    with pytest.raises(ValueError, match="only one cluster has"):
        torchcpm.fit(np.c_[X, cluster == 0], y, cluster=cluster, jackknife=True)


def test_a_stratum_within_one_cluster_is_warned_of():
    with pytest.warns(UserWarning, match="predictions there are far too small"):
        fit = torchcpm.fit(
            *simulate(400), strata=np.arange(400) % 4, cluster=np.arange(400) % 8, jackknife=True
        )
    assert "UNRELIABLE errors" in fit.summary()
