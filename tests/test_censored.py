import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchcpm
from torchcpm import Censored

INF = math.inf


def test_it_indexes_collates_and_pickles_like_a_tensor():
    y = Censored([1.0, 2.0, -INF, 4.0], [1.0, INF, 3.0, 5.0])
    batches = list(DataLoader(TensorDataset(torch.arange(4), y), batch_size=3))
    assert batches[0][1].high.tolist() == [1, INF, 3]
    assert batches[1][1].low.tolist() == [4]
    assert y[np.array([True, False, False, True])].low.tolist() == [1, 4]
    assert y[2].shape == () and len(list(y)) == 4
    assert torch.equal(pickle.loads(pickle.dumps(y)).high, y.high)


@pytest.mark.parametrize("event", [[True, False], [1, 0], [1.0, 0.0], pd.array([True, False])])
def test_every_form_of_event_flag_gives_one_result(event):
    y = Censored.from_events([3, 5], event)
    assert (y.low.tolist(), y.high.tolist()) == ([3, 5], [3, INF])


@pytest.mark.parametrize("event", [[1, 2], [0, -1], [0.5, 1], [1, math.nan], ["yes", "no"]])
def test_other_event_codes_are_refused(event):
    with pytest.raises(ValueError, match="event"):
        Censored.from_events([3, 5], event)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_strict_limit_ranks_apart_from_the_same_exact_value(dtype):
    y = Censored.from_text(["<0.5", "0.5", "7", "100", ">100"]).to(dtype)
    head = torchcpm.CPMHead.from_outcomes(y)
    assert len(head.levels) == 5
    assert torch.allclose(head(torch.zeros(5)).log_prob(y).exp(), torch.tensor(0.2))


def test_an_inclusive_limit_includes_the_exact_value():
    y = Censored.from_text(["<= 0.5", "0.5", "7", "100", "≥100"])
    assert torchcpm.CPMHead.from_outcomes(y).levels.tolist() == [0.5, 7, 100]


def test_flags_and_text_agree():
    flagged = Censored.from_limits([0.5, 2, 9], below=[1, 0, 0], above=[0, 0, 1])
    text = Censored.from_text(["<.5", 2, "> 9e0"])
    assert torch.equal(flagged.low, text.low) and torch.equal(flagged.high, text.high)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Censored([2, 3], [1, 3]), "1 row with low > high"),
        (lambda: Censored([1, math.nan], [1, 3]), "1 row with a missing"),
        (lambda: Censored([INF], [INF]), "low = inf"),
        (lambda: Censored([1, 2], [1, 2, 3]), "shape"),
        (lambda: Censored.from_text(["1", "lost"]), "'lost' in row 1"),
        (lambda: Censored.from_limits([1], [1], [1]), "both set"),
    ],
)
def test_bad_rows_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_it_casts_and_saves_like_a_tensor(tmp_path):
    torch.save(Censored([1.0, 2.0], [1.0, 3.0]).float().cpu(), tmp_path / "y")
    loaded = torch.load(tmp_path / "y", weights_only=True)
    assert loaded.dtype == torch.float32 and loaded.double().high.tolist() == [1, 3]
