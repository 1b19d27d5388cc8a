"""A chain of fits to imputed data."""

import numpy as np
import pytest
from scipy import special, stats

import torchcpm
from tests.linear.markov_models import TIMES, trial
from tests.support import close

DATA = trial()
FORMULA = "y ~ previous + age + arm * day"


def imputed(seed):
    guesses = np.random.default_rng(seed).normal(size=150)[DATA["id"]]
    return DATA.assign(age=DATA["age"].where(DATA["id"] % 3 > 0, guesses))


def chain_of(fit):
    return torchcpm.MarkovChain(fit, time="day", absorbing=4)


TABLES = [imputed(seed) for seed in range(3)]
FITS = [torchcpm.fit_formula(FORMULA, each, cluster="id") for each in TABLES]
FIRST = [each[each["day"] == 1] for each in TABLES]
POOLED = chain_of(torchcpm.PooledFit(FITS))


def rubins_interval(values, errors):
    between = 4 / 3 * np.var(values, ddof=1)
    variance = np.mean(np.square(errors)) + between
    t = stats.t(2 * (variance / between) ** 2)
    return np.mean(values) + np.sqrt(variance) * t.ppf([0.5, 0.025, 0.975])


def separately(question, *arguments):
    pairs = zip(FITS, FIRST, strict=True)
    tables = [getattr(chain_of(fit), question)(first, *arguments) for fit, first in pairs]
    return np.array([table[["estimate", "se"]].iloc[0] for table in tables]).T


def test_a_mean_time_is_pooled_on_the_log_odds_of_its_share():
    shares, errors = separately("average_mean_time", TIMES, 1) / 7
    expected = rubins_interval(special.logit(shares), errors / (shares * (1 - shares)))
    found = POOLED.average_mean_time(FIRST, TIMES, 1)
    close(found[["estimate", "lower", "upper"]].iloc[0], 7 * special.expit(expected))


def test_a_difference_is_pooled_as_it_is():
    arguments = TIMES, 1, {"arm": 1}, {"arm": 0}
    found = POOLED.mean_time_contrast(FIRST, *arguments)
    expected = rubins_interval(*separately("mean_time_contrast", *arguments))
    close(found[["estimate", "lower", "upper"]].iloc[0], expected)


@pytest.mark.parametrize("level", [0.9, None])
def test_equal_imputations_give_the_one_fits_answer(level):
    start, times = {"age": [0, 0, 9], "arm": 0, "previous": [1, 4, 3]}, range(1, 41)
    twice = chain_of(torchcpm.PooledFit([FITS[0]] * 2))
    close(
        twice.occupancy(start, times, level), chain_of(FITS[0]).occupancy(start, times, level), 1e-5
    )


def test_imputations_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="2 tables for 3 fits"):
        POOLED.occupancy(FIRST[:2], TIMES)
    fewer = torchcpm.fit_formula(FORMULA, DATA[DATA["y"] != 2], cluster="id")
    with pytest.raises(ValueError, match=r"fits\[1\] has the states 1, 3, 4"):
        chain_of(torchcpm.PooledFit([FITS[0], fewer]))
