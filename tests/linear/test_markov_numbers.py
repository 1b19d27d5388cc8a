"""A chain's estimates and errors, against R and against a dense model."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcpm
from tests.linear.markov_models import TIMES, DenseChain, column, trial
from tests.support import REFERENCE, close

FORMULA = "y ~ previous + previous:gap + age + arm + arm:day"
DATA = trial()
FIRST = DATA[DATA["day"] == 1]
START = pd.DataFrame({"age": [0.5, -1, 0], "arm": [0, 1, 1], "previous": [3, 1, 4]})
GAPS = torch.tensor([1, 1, 2, 3]).double()
ARMS = {"arm": 1}, {"arm": 0}

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")


def chain_of(data=DATA, absorbing=4, **options):
    fit = torchcpm.fit_formula(FORMULA, data, **options)
    return torchcpm.MarkovChain(fit, time="day", absorbing=[absorbing])


def check(table, estimate, se):
    close(table["estimate"], estimate.flatten(), 1e-6)
    close(table["se"], se, 1e-6)


def test_occupancy_agrees_with_r():
    case = json.loads((REFERENCE / "studies/markov-absorbing.json").read_text())
    fit = torchcpm.fit_formula(case["formula"], pd.read_csv(REFERENCE / "studies" / case["data"]))
    chain = torchcpm.MarkovChain(fit, "previous", "time", case["absorbing"])
    table = chain.occupancy({"arm": [0, 1], "previous": case["start"]}, case["times"])
    expected = np.ravel(case["expect"]["occupancy_by_arm_time_state"])
    close(table["estimate"], expected, case["tolerance"])
    order = pd.MultiIndex.from_product([[0, 1], case["times"], range(1, 6)])
    assert pd.MultiIndex.from_frame(table[["row", "time", "state"]]).equals(order)


@pytest.mark.parametrize(
    ("link", "wider", "absorbing"),
    [
        ("logit", None, 4),
        ("probit", "scale", 1),
        ("cloglog", "nominal", 4),
        ("loglog", None, 2),
        ("cauchit", None, None),
    ],
)
def test_estimates_and_errors_are_the_dense_models(link, wider, absorbing):
    data = trial(absorbing=absorbing)
    fit = torchcpm.fit_formula(FORMULA, data, link, **({wider: "day"} if wider else {}))
    chain = torchcpm.MarkovChain(fit, time="day", absorbing=absorbing)
    dense = DenseChain(data, link, wider, absorbing)

    def occupancy(theta):
        return dense.occupancy(theta, START)

    def mean_time(theta):
        return occupancy(theta)[..., [0, 2]].sum(2) @ GAPS

    check(chain.occupancy(START, TIMES), occupancy(dense.theta), dense.errors(occupancy))
    check(chain.mean_time(START, TIMES, [1, 3]), mean_time(dense.theta), dense.errors(mean_time))


def test_crossing_curves_warn_and_are_held_level():
    chain, dense = chain_of(nominal="day"), DenseChain(DATA, wider="nominal")

    def occupancy(theta):
        return dense.occupancy(theta, START, [-30, 1], origin=-31)

    assert (dense.masses(dense.theta, START.assign(day=-30, gap=1)) == 0).any()
    with pytest.warns(UserWarning, match="crosses itself in .* transitions .first at row 0, day"):
        table = chain.occupancy(START, [-30, 1], origin=-31)
    assert (table["lower"] >= 0).all()
    check(table, occupancy(dense.theta), dense.errors(occupancy))


def days_gained(dense, theta, rows):
    """(rows,), in states 1 and 2."""
    treated, control = (dense.occupancy(theta, rows.assign(**arm)) for arm in ARMS)
    return (treated - control)[..., :2].sum(2) @ GAPS


def test_an_average_adds_the_sampling_of_patients_unless_they_are_fixed():
    chain, dense, others = chain_of(), DenseChain(DATA), trial(40, seed=1).query("day == 1")
    weights = np.linspace(0, 1.3, len(others))
    shares = torch.tensor(weights / weights.sum())

    def each(theta):
        return dense.occupancy(theta, others.assign(arm=1)).flatten(1)

    average = shares @ each(dense.theta)
    of_fit = dense.errors(lambda theta: shares @ each(theta))
    parts = shares[:, None] * (each(dense.theta) - average)
    by_site = torch.stack([parts[column(others, "site") == site].sum(0) for site in range(12)])
    options = {"values": {"arm": 1}, "weights": weights}
    for more, sampling in [
        ({"sampled": False}, 0 * parts),
        ({}, parts),
        ({"cluster": "site"}, by_site),
    ]:
        table = chain.average_occupancy(others, TIMES, **options, **more)
        check(table, average, (of_fit.square() + sampling.square().sum(0)).sqrt())


@pytest.mark.parametrize("cluster", ["id", "site"])
@pytest.mark.filterwarnings("ignore:cluster. 12 clusters")
def test_the_fitted_patients_sampling_covaries_with_the_estimates(cluster):
    chain, dense = chain_of(cluster=cluster, weights="copies"), DenseChain(DATA, weights="copies")
    first = FIRST.sample(frac=0.8, random_state=0)
    shares = column(first, "copies") / first["copies"].sum()
    each = days_gained(dense, dense.theta, first)
    of_fit = pd.Series(dense.influence(lambda theta: shares @ days_gained(dense, theta, first))[0])
    own = pd.Series(shares * (each - shares @ each), first.index)
    together = of_fit.add(own, fill_value=0).groupby(DATA[cluster]).sum()
    table = chain.mean_time_contrast(first, TIMES, [1, 2], *ARMS)
    check(table, shares @ each, np.linalg.norm(together))

    apart = [np.linalg.norm(part.groupby(DATA[cluster]).sum()) for part in (of_fit, own)]
    unlabelled = chain.mean_time_contrast(first.reset_index(drop=True), TIMES, [1, 2], *ARMS)
    check(unlabelled, shares @ each, np.hypot(*apart))
    assert abs(unlabelled["se"].item() / table["se"].item() - 1) > 1e-4


def test_a_jackknifes_errors_are_near_those_of_refitting_and_use_t():
    data = DATA.assign(site=DATA["id"] // 25)
    first, chain = data[data["day"] == 1], chain_of(data, cluster="site", jackknife=True)
    table = chain.mean_time_contrast(first, TIMES, [1, 2], *ARMS).iloc[0]
    refits = [
        chain_of(data[data["site"] != site])
        .mean_time_contrast(first[first["site"] != site], TIMES, [1, 2], *ARMS)["estimate"]
        .item()
        for site in range(6)
    ]
    se = np.sqrt(5 / 6 * np.sum((np.array(refits) - table["estimate"]) ** 2))
    assert table["se"] == pytest.approx(se, rel=0.03)
    close(table["upper"] - table["estimate"], stats.t(5).ppf(0.975) * table["se"])
    close(table["p"], 2 * stats.t(5).sf(abs(table["estimate"]) / table["se"]))
    line = chain.occupancy(START[:1], TIMES).iloc[5]
    reach = stats.t(5).ppf(0.975) * line["se"] / (line["estimate"] * (1 - line["estimate"]))
    close(line["upper"], stats.logistic.cdf(stats.logistic.ppf(line["estimate"]) + reach))


@pytest.mark.filterwarnings("ignore:Too few PSUs")
def test_a_surveys_average_follows_its_strata_and_psus():
    data = DATA.assign(region=DATA["site"] % 3)
    first, dense = data[data["day"] == 1], DenseChain(data, weights="copies")
    shares = column(first, "copies") / first["copies"].sum()
    each = days_gained(dense, dense.theta, first)
    of_fit = pd.Series(dense.influence(lambda theta: shares @ days_gained(dense, theta, first))[0])
    parts = of_fit.add(pd.Series(shares * (each - shares @ each), first.index), fill_value=0)
    totals = parts.groupby([data["region"], data["site"]]).sum()
    chain = chain_of(data, survey=torchcpm.Survey(weights="copies", psu="site", strata="region"))
    table = chain.mean_time_contrast(first, TIMES, [1, 2], *ARMS)
    check(table, shares @ each, np.sqrt(4 * totals.groupby("region").var().sum()))
    close(table["upper"] - table["estimate"], stats.t(9).ppf(0.975) * table["se"])


def test_frequency_weights_equal_copies():
    copied = DATA.loc[DATA.index.repeat(DATA["copies"])].reset_index(drop=True)
    found = chain_of(weights="copies").average_mean_time(FIRST, TIMES, 1)
    close(found, chain_of(copied).average_mean_time(copied[copied["day"] == 1], TIMES, 1))


def test_strata_by_previous_state_give_the_empirical_transition_matrix():
    data = DATA[(DATA["previous"] != 1) | (DATA["y"] != 3)]
    fit = torchcpm.fit_formula("y ~ 1", data, strata="previous")
    table = torchcpm.MarkovChain(fit, time=None, absorbing=4).occupancy({"previous": 1}, [1, 2, 3])
    counts = pd.crosstab(data["previous"], data["y"]).to_numpy()
    matrix = np.vstack([counts / counts.sum(1, keepdims=True), [0, 0, 0, 1]])
    close(table["estimate"], np.ravel([np.linalg.matrix_power(matrix, t)[0] for t in (1, 2, 3)]))
    close(table["se"][:4], np.sqrt(matrix[0] * (1 - matrix[0]) / counts[0].sum()))


def test_a_certain_state_has_a_narrow_interval():
    chain = chain_of()
    late = chain.occupancy(START.assign(arm=0, age=6), range(1, 61)).query("time == 60")
    close(late[["lower", "upper"]].T, [[0, 0, 0, 1] * 3] * 2, 1e-6)
    close(chain.mean_time(START, TIMES, [1, 2, 3, 4])[["lower", "upper"]], [[7, 7]] * 3)
