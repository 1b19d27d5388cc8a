"""A chain with every option of a fit, every way of writing states, and users' mistakes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.linear import contract
from tests.linear.markov_models import TIMES, trial
from tests.support import close
from torchcpm import MarkovChain
from torchcpm.linear.markov import transitions

DATA = trial()
FIRST = DATA[DATA["day"] == 1]
START = pd.DataFrame({"age": [0.5, -1, 0], "arm": [0, 1, 1], "previous": [3, 1, 4]})
FORMULA = "y ~ C(previous) + age + arm * day + gap"
ARMS = {"arm": 1}, {"arm": 0}
NUMBERS = ["estimate", "se", "lower", "upper"]
NAMES = {1: "well", 2: "mild", 3: "bad", 4: "dead"}


def chain_of(formula=FORMULA, data=DATA, absorbing=(4,), **options):
    return MarkovChain(torchcpm.fit_formula(formula, data, **options), "previous", "day", absorbing)


CHAIN = chain_of()
REFUSED = {
    "bins": "does not work with bins",
    "random": "does not work with random effects",
    **dict.fromkeys(["bounds", "survival"], "is censored"),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("option", contract.OPTIONS)
def test_every_option_works_whole_reloaded_and_without_rows_or_is_refused(option, tmp_path):
    random, n = np.random.default_rng(0), len(contract.DATA)
    states = list("ABCDEFGH") if option == "categories" else list(range(1, 9))
    data = contract.DATA.assign(previous=random.choice(states[:-1], n), day=np.arange(n) % 3 + 1)
    terms = contract.OPTIONS[option].get("terms", "") + " + previous + day"
    fit = contract.fit_with([option], data, terms=terms)
    if option in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[option]):
            MarkovChain(fit, time="day", absorbing=states[-1])
        return
    start, found = data[data["day"] == 1], []
    for rows in (None, True, False):
        if rows is not None:
            fit.save(tmp_path / "fit", rows=rows)
        own = fit if rows is None else torchcpm.load(tmp_path / "fit")
        chain = MarkovChain(own, time="day", absorbing=states[-1])
        table = chain.occupancy(start[:2], [1, 2])
        found.append((table, chain.average_mean_time(start, [1, 2], states[:2])))
        close(table[NUMBERS], found[0][0][NUMBERS])
        close(found[-1][1], found[0][1], 0.02 if rows is False else 1e-7)
    close(table[table["time"] == 1][NUMBERS], fit.probabilities(start[:2])[NUMBERS])
    close(table.groupby(["row", "time"])["estimate"].sum(), np.ones(4))


@pytest.mark.parametrize(
    ("outcome", "previous", "labels"),
    [
        ("ordered", "ordered", NAMES),
        ("ordered", str, NAMES),
        ("ordered", float, {1: 1, 2: 2, 3: 3, 4: 4}),
        (float, "category", {1: 1, 2: 2, 3: 3, 4: 4}),
        (np.float32, np.float32, {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.7}),
        (np.float32, float, {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.7}),
        ("Int64", "Int64", {1: -5, 2: 0, 3: 10, 4: 11}),
    ],
)
def test_answers_do_not_depend_on_how_states_are_written(outcome, previous, labels, tmp_path):
    ordered = pd.CategoricalDtype(list(labels.values()), ordered=True)
    kinds = {"y": outcome, "previous": previous}
    data = DATA.assign(
        **{
            k: DATA[k].map(labels).astype(ordered if v == "ordered" else v)
            for k, v in kinds.items()
        }
    )
    chain = chain_of(data=data, absorbing=[labels[4]])
    chain.fit.save(tmp_path / "fit", rows=False)
    bare = MarkovChain(torchcpm.load(tmp_path / "fit"), time="day", absorbing=labels[4])
    for each in (chain, bare):
        table = each.occupancy(START.assign(previous=START["previous"].map(labels)), TIMES)
        close(table[NUMBERS], CHAIN.occupancy(START, TIMES)[NUMBERS])
        assert table["state"][:4].tolist() == each.states == list(labels.values())
    found = chain.average_mean_time(data[data["day"] == 1], TIMES, [labels[1]])
    close(found, CHAIN.average_mean_time(FIRST, TIMES, {1}))


@pytest.mark.parametrize("term", ["previous", "C(previous)"])
def test_states_may_be_flags(term):
    flags = DATA.assign(y=DATA["y"] > 2, previous=DATA["previous"] > 2)
    tables = [
        chain_of(f"y ~ {term} + day + gap", data, ()).occupancy({"previous": start}, TIMES)
        for data, start in [(flags, True), (flags.astype({"y": int, "previous": int}), 1)]
    ]
    close(tables[0], tables[1])


def test_a_float32_fit_to_arrays_answers_as_the_formula_does():
    X = DATA[["previous", "age", "day", "gap"]].astype("float32")
    fit = torchcpm.fit(X, DATA["y"].astype("float32"), offset=DATA["arm"] / 2)
    formula = chain_of("y ~ previous + age + day + gap", DATA.assign(o=DATA["arm"] / 2), offset="o")
    chain, first = MarkovChain(fit, time="day", absorbing=4), FIRST.assign(o=FIRST["arm"] / 2)
    close(chain.occupancy(first[:3], TIMES, offset="o"), formula.occupancy(first[:3], TIMES), 1e-5)
    found = chain.average_occupancy(first, TIMES, offset=first["o"])
    close(found, formula.average_occupancy(first, TIMES), 1e-5)
    with pytest.raises(ValueError, match="the fit has an offset"):
        chain.occupancy(START, TIMES)


def test_a_start_may_be_a_state_of_its_own_and_times_may_be_labels():
    data = DATA.assign(previous=DATA["previous"].mask(DATA["day"] == 1, 0))
    chain = chain_of("y ~ C(previous) + day + gap", data)
    expected = chain.fit.probabilities({"previous": 0, "day": 1, "gap": 1})
    close(chain.occupancy({"previous": 0}, TIMES)[NUMBERS][:4], expected[NUMBERS])

    data = DATA.assign(day=DATA["day"].map("day {}".format))
    named, times = chain_of("y ~ previous + day", data), [f"day {each}" for each in TIMES]
    expected = chain_of("y ~ previous + C(day)").occupancy(START, TIMES)
    close(named.occupancy(START, times)[NUMBERS], expected[NUMBERS])
    with pytest.raises(ValueError, match="times are labels"):
        named.mean_time(START, times, 1)


def test_only_the_starting_states_need_be_known_at_the_first_visit():
    chain = chain_of("y ~ C(previous) * C(day)", DATA.query("day > 1 or previous > 1"))
    assert chain.occupancy({"previous": 2}, TIMES).notna().all(axis=None)
    with pytest.raises(ValueError, match=r"cannot predict a transition.*'previous': 1, 'day': 1"):
        chain.occupancy({"previous": 1}, TIMES)
    with pytest.raises(ValueError, match=r"cannot predict a transition.*unseen category 9"):
        chain.occupancy({"previous": 2}, [*TIMES, 9])


def test_answers_do_not_depend_on_blocks_or_on_other_rows(monkeypatch):
    start = pd.concat([START, START])
    whole, average = CHAIN.occupancy(start, TIMES), CHAIN.average_occupancy(start, TIMES)
    monkeypatch.setattr(transitions, "_ROWS_A_DESIGN", 7)
    monkeypatch.setattr(
        transitions, "bounded_blocks", lambda *_: [slice(2), slice(2, 3), slice(3, 6)]
    )
    close(CHAIN.occupancy(start, TIMES), whole)
    close(CHAIN.average_occupancy(start, TIMES), average)
    assert list(CHAIN.occupancy(start, TIMES, None)) == ["row", "time", "state", "estimate"]


@given(st.lists(st.integers(1, 4), min_size=1, max_size=5), st.integers(1, 4), st.floats(-3, 3))
def test_probabilities_are_coherent(gaps, previous, age):
    start, times = {"previous": previous, "age": age, "arm": 1}, np.cumsum(gaps)
    table = CHAIN.occupancy(start, times, origin=0)
    shares = table["estimate"].to_numpy().reshape(-1, 4)
    close(shares.sum(1), np.ones(len(gaps)))
    assert (np.diff(shares[:, 3]) >= 0).all() and table["lower"].min() >= 0
    assert table["estimate"].between(table["lower"], table["upper"].clip(upper=1)).all()
    close(CHAIN.mean_time(start, times, 2, origin=0)["estimate"], [shares[:, 1] @ gaps])


def test_a_pickle_names_no_internal_class():
    saved = pickle.dumps(CHAIN)
    assert b"markov" not in saved
    close(pickle.loads(saved).occupancy(START, TIMES), CHAIN.occupancy(START, TIMES))


def test_a_contrast_is_the_difference_of_two_averages():
    a, b = (CHAIN.average_occupancy(FIRST, TIMES, values=arm)["estimate"] for arm in ARMS)
    close(CHAIN.occupancy_contrast(FIRST, TIMES, *ARMS)["estimate"], a - b)
    one = CHAIN.average_mean_time(FIRST[:1], TIMES, 1)
    close(one, CHAIN.mean_time(FIRST[:1], TIMES, 1)[NUMBERS])


@pytest.mark.parametrize("term", ["previous", "C(previous)", "arm:previous"])
@pytest.mark.parametrize("rows", [True, False])
def test_a_state_that_no_row_left_is_refused(term, rows, tmp_path):
    torchcpm.fit_formula(f"y ~ {term} + day", DATA).save(tmp_path / "fit", rows=rows)
    with pytest.raises(ValueError, match=r"from state 4: no fitted row has it.*absorbing="):
        MarkovChain(torchcpm.load(tmp_path / "fit"), time="day")


def test_a_number_is_extrapolated_only_on_request():
    fit = torchcpm.fit_formula("y ~ previous + day", DATA[DATA["previous"] != 2])
    with pytest.raises(ValueError, match=r"from state 2.*extrapolate=True"):
        MarkovChain(fit, time="day", absorbing=4)
    chain = MarkovChain(fit, time="day", absorbing=4, extrapolate=True)
    expected = fit.probabilities({"previous": 2, "day": 1})
    close(chain.occupancy({"previous": 2}, 1)[NUMBERS], expected[NUMBERS])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: chain_of(absorbing=[5]), "absorbing: 5 is not a level"),
        (lambda: chain_of("y ~ age + day"), "previous='previous' is not a predictor"),
        (lambda: chain_of("I(y / 7) ~ previous + day", absorbing=()), "as the outcome is coded"),
        (lambda: chain_of("age ~ previous + day", trial(200).assign(age=lambda d: d.index)), "300"),
        (lambda: MarkovChain(CHAIN.fit, time="day", gap="wait"), "gap='wait' is not a predictor"),
        (lambda: MarkovChain(CHAIN.fit, time="previous"), "Name different columns"),
        (lambda: MarkovChain([CHAIN.fit]), "takes one Fit"),
        (lambda: CHAIN.occupancy(START.assign(previous=7), TIMES), "from state 7"),
        (lambda: CHAIN.occupancy(START.assign(previous=None), TIMES), "missing values"),
        (lambda: CHAIN.occupancy({"previous": 1, "arm": 1}, TIMES), "no column 'age'"),
        (lambda: CHAIN.occupancy(START[:0], TIMES), "no rows"),
        (lambda: CHAIN.occupancy(START, []), "times is empty"),
        (lambda: CHAIN.occupancy(START, [2, 1]), "in order"),
        (lambda: CHAIN.occupancy(START, [1, np.nan]), "missing or infinite"),
        (lambda: CHAIN.occupancy(START, [1, 2], origin=1), "after any origin"),
        (lambda: CHAIN.occupancy(START, [5, 6]), "Pass its time as origin="),
        (lambda: CHAIN.occupancy(START, [0, 1]), "Pass its time as origin="),
        (lambda: CHAIN.occupancy(START, TIMES, 95), "level is 95"),
        (lambda: CHAIN.mean_time(START, TIMES, [0]), "states: 0 is not a level"),
        (lambda: CHAIN.mean_time(START, TIMES, []), "states is empty"),
        (lambda: CHAIN.average_occupancy(START, TIMES, values={"day": 1}), "cannot set 'day'"),
        (lambda: CHAIN.average_occupancy(START, TIMES, values={"arm": [0, 1]}), "one value"),
        (lambda: CHAIN.average_occupancy(START, TIMES, weights=[1, -1, 1]), "negative"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def carried_forward():
    return pd.concat([DATA, DATA.query("y == 4").assign(previous=4)], ignore_index=True)


@pytest.mark.parametrize(
    ("doubt", "message"),
    [
        (lambda: MarkovChain(CHAIN.fit, absorbing=4), "time='time' is not a predictor"),
        (lambda: chain_of("y ~ previous + day").occupancy(START, [1, 7]), "skips day 2, 4"),
        (lambda: chain_of("y ~ previous + day").mean_time(START, [2, 4], 1), "skips day 1"),
        (lambda: chain_of("y ~ previous + day").occupancy(START, 2), "skips day 1"),
        (lambda: chain_of("y ~ previous + day").occupancy(START, [0, 1, 1.5]), "adds day 0.0, 1.5"),
        (lambda: chain_of("y ~ previous + day", carried_forward()), "only stay in the absorbing"),
        (lambda: chain_of("y ~ previous + day + z", DATA.assign(z=DATA.day > 2)), "'z' follows"),
        (lambda: CHAIN.average_occupancy(DATA, TIMES), "start has every fitted row"),
    ],
)
def test_a_doubtful_use_warns(doubt, message):
    with pytest.warns(UserWarning, match=message):
        doubt()


@pytest.mark.parametrize(
    ("column", "options", "source"),
    [
        (np.log(DATA["gap"]), {"offset": "z"}, "gap"),
        (DATA["arm"] * (DATA["day"] > 2), {}, "day"),
        (DATA["age"] * DATA["day"], {}, "day"),
    ],
)
def test_an_offset_or_product_that_would_not_move_is_named(column, options, source):
    formula = FORMULA + ("" if options else " + z")
    with pytest.warns(UserWarning) as caught:
        chain_of(formula, DATA.assign(z=column), **options)
    assert any(f"'z' follows from {source!r}" in str(each.message) for each in caught)


def test_the_previous_state_may_be_the_offset():
    chain = chain_of("y ~ age + day", offset="previous")
    found = chain.occupancy(START[:1], TIMES[:1])["estimate"]
    close(found, chain.fit.probabilities(START[:1].assign(day=TIMES[0]))["estimate"])
