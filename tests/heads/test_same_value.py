"""The same data give the same answers however they are stored, and labels are never rounded."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcpm
from tests.support import close
from torchcpm import CategoryDistribution, Censored, CPMHead, SmoothCPMHead, metrics
from torchcpm.sklearn import CPMClassifier, DeepCPMClassifier, DeepCPMRegressor
from torchcpm.tabular.encoder import TableEncoder
from torchcpm.tabular.features import Features

STORAGES = [
    lambda values: np.asarray(values, np.float64),
    lambda values: np.asarray(values, np.float32),
    lambda values: np.asarray(values, np.float32).astype(np.float64),
]
PAIRS = list(itertools.product(STORAGES, repeat=2))
# Hundredths that float32 cannot hold, in increasing order.
decimals = st.lists(
    st.integers(1, 9999).filter(lambda k: k % 25), min_size=8, max_size=12, unique=True
).map(lambda drawn: np.sort(drawn) / 100)
few = settings(max_examples=6)


@few
@given(decimals)
@pytest.mark.parametrize(
    ("kind", "limits"), [(CPMHead, "bounds"), (SmoothCPMHead, "bounds"), (SmoothCPMHead, "support")]
)
def test_a_head_finds_its_limits_and_entry_times_in_any_storage(kind, limits, y):
    found = []
    for trained, asked in PAIRS:
        head, eta = kind.from_outcomes(trained(y), **{limits: (y[0], y[-1])}), torch.zeros(len(y))
        answers = [head(eta).log_prob(asked(y)), head(eta).cdf(asked(y))]
        answers += [head.in_censored_end(torch.tensor(asked(y))), head.transformation(asked(y))]
        answers += [head.nll(eta, asked(y), reduction="none", entry=float(y[2]))]
        found.append(torch.stack(answers))
        assert answers[-1].isnan().tolist() == (y <= y[2]).tolist()
        close(found[-1], found[0], 5e-3)


@few
@given(decimals)
def test_ensembles_and_categories_match_levels_in_any_storage(y):
    uniform = np.full(len(y), 1 / len(y))
    codes = CPMHead.from_outcomes(range(len(y)))(torch.zeros(1))
    for first, second in PAIRS:
        p, q = (CPMHead.from_outcomes(stored(y))(torch.zeros(1)) for stored in (first, second))
        both = torchcpm.EnsembleDistribution([p, q])
        close(both.enumerate_support()[:, 0], y, 1e-6)
        close(both.probs[0], uniform, 1e-6)
        close(torch.distributions.kl_divergence(p, q), [0], 1e-6)
    for (declared, asked), order in itertools.product(PAIRS, (1, -1)):
        dist = CategoryDistribution(codes, declared(y[::order]).tolist())
        close(dist.log_prob(asked(y)).exp(), uniform, 1e-6)


@few
@given(decimals)
def test_metrics_meet_ties_in_any_storage(y):
    survival, event = torch.rand(len(y), 3), np.arange(len(y)) % 3 != 1
    expected = metrics.brier_score(survival, Censored.from_events(y, event), y[2:5])
    for first, second in PAIRS:
        assert metrics.coverage(first(y), first(y), second(y)) == 1
        seen, train = (Censored.from_events(stored(y), event) for stored in (first, second))
        close(metrics.brier_score(survival, seen, second(y[2:5]), train=train), expected)


@few
@given(decimals)
@pytest.mark.parametrize("encoder", [TableEncoder, Features])
def test_a_table_is_encoded_alike_in_any_storage(encoder, y):
    prices = np.tile(np.concatenate([y, y + 100, y + 200, y + 300]).round(2), 2)

    def table(stored):
        return pd.DataFrame({"price": stored(prices), "dose": stored(np.tile(y, 8))})

    for trained, asked in PAIRS:
        learnt = encoder.learn(table(trained), ["dose"])
        close(learnt.encode(table(asked)), learnt.encode(table(trained)), 1e-2)


def test_the_table_model_predicts_alike_from_a_float32_copy():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"price": random.choice(random.uniform(1, 99, 40).round(2), 200)})
    model = DeepCPMRegressor(max_steps=20, n_members=1, hidden=(8,), random_state=0)
    model.fit(X, random.normal(size=200))
    close(model.predict(X.astype("float32")), model.predict(X), 1e-5)


@pytest.mark.parametrize("start", [2**24, 2**53, -(2**60)])
@pytest.mark.parametrize("compute_dtype", [torch.float32, torch.float64])
def test_no_integer_label_is_rounded(start, compute_dtype):
    labels = [start + 1, start + 2, start + 3]
    y, eta = torch.tensor(labels)[[0, 1, 2, 2]], torch.zeros(1)
    head = CPMHead.from_outcomes(y, compute_dtype=compute_dtype)
    own = torchcpm.Head.from_state_dict(head.state_dict())(eta)
    codes = CPMHead.from_outcomes([0.0, 1, 2, 2], compute_dtype=compute_dtype)(eta)
    mixed = torchcpm.EnsembleDistribution([own, own])
    for dist in (own, mixed, CategoryDistribution(codes, labels)):
        assert dist.enumerate_support().flatten().tolist() == labels
        assert [dist.icdf(0.1).item(), dist.mode.item()] == [labels[0], labels[2]]
        assert set(dist.sample((50,)).flatten().tolist()) == set(labels)
        close(dist.log_prob(y).exp(), [0.25, 0.25, 0.5, 0.5], 1e-6)
        assert not dist.support.check(torch.tensor(start))
    close(CategoryDistribution(codes, labels[::-1]).log_prob(labels).exp(), [0.5, 0.25, 0.25], 1e-6)
    shifted = CPMHead.from_outcomes(y + 1, compute_dtype=compute_dtype)(eta)
    with pytest.raises(ValueError, match="different levels"):
        torchcpm.EnsembleDistribution([own, shifted]).log_prob(y)
    assert metrics.coverage(y, y, y + 1) == 0


@pytest.mark.parametrize(
    "model",
    [CPMClassifier(), DeepCPMClassifier(max_steps=3, hidden=(4,), random_state=0)],
    ids=type,
)
def test_a_classifier_keeps_large_classes_apart(model):
    X, codes = np.linspace(0, 1, 30)[:, None], np.arange(30) // 10
    expected = model.fit(X, codes).predict_proba(X)
    close(model.fit(X, codes + 2**53).predict_proba(X), expected)
    assert (model.predict(X) == expected.argmax(1) + 2**53).all()


@pytest.mark.parametrize("kind", [TableEncoder, Features])
@pytest.mark.parametrize("stored", [*STORAGES, lambda values: pd.Categorical(np.float32(values))])
def test_categories_that_a_release_spelt_as_float32s_still_match(kind, stored):
    table = pd.DataFrame({"dose": [0.1, 0.3, 0.3, 0.7]})
    encoder = kind.learn(table, ["dose"])
    spelt = ["0.10000000149011612", "0.30000001192092896", "0.699999988079071"]
    released = kind({"dose": {**encoder.columns["dose"], "categories": spelt}})
    close(released.encode({"dose": stored(table["dose"])}), encoder.encode(table))


def test_widened_outcomes_find_their_cells_and_true_float64s_keep_their_digits():
    y = torch.tensor([0.07, 0.28, 0.7, 1.1, 2.3], dtype=torch.float64)
    widened, eta = y.float().double(), torch.zeros(4)
    head = CPMHead.from_outcomes(y, bounds=(0.07, 2.3), weights=[1, 2, 3, 4, 5])
    head = torchcpm.Head.from_state_dict(head.state_dict())
    assert head.nll(eta, Censored(widened[:-1], widened[1:])) == head.nll(
        eta, Censored(y[:-1], y[1:])
    )
    close(head(eta).cdf(y[1:] - 1e-9), head(eta).cdf(y[:-1]))
    near = CPMHead.from_outcomes([0.1, 1 - 1e-9, 1.0], weights=[1, 2, 5])
    close(near(eta[0]).log_prob(1.0).exp(), 5 / 8, 1e-6)
