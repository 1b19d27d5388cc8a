"""The scores of an ordered outcome, as functions and as Lightning logs them."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import brier_score_loss, cohen_kappa_score, mean_absolute_error
from torch.utils.data import DataLoader, TensorDataset

import torchcpm
from tests.support import close
from torchcpm import metrics
from torchcpm.lightning import CPMModule

RANDOM = np.random.default_rng(0)
X = torch.tensor(RANDOM.normal(size=(90, 1)), dtype=torch.float32)
CODES = (X[:, 0].numpy() + RANDOM.logistic(size=90) + 1).round().clip(0, 3).astype(int)
WEIGHTS = RANDOM.random(90) * (np.arange(90) % 9 > 0)


def by_scikit_learn(probs, median, y, levels):
    below = probs.detach().double().cumsum(1).numpy().clip(0, 1)
    briers = [
        brier_score_loss(y <= level, below[:, k], sample_weight=WEIGHTS)
        for k, level in enumerate(levels[:-1])
    ]
    median = median.numpy()
    each = [
        mean_absolute_error(y[y == k], median[y == k], sample_weight=WEIGHTS[y == k])
        for k in set(y)
    ]
    places = np.searchsorted(levels, y), np.searchsorted(levels, median)
    labels = range(len(levels))
    return {
        "rps": np.mean(briers),
        "mae": mean_absolute_error(y, median, sample_weight=WEIGHTS),
        "macro_mae": np.mean(each),
        "kappa": cohen_kappa_score(
            *places, labels=labels, weights="quadratic", sample_weight=WEIGHTS
        ),
    }


def logged(head, y, stage="validate"):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    rows = TensorDataset(X, torch.tensor(y), torch.tensor(WEIGHTS))
    run = getattr(lightning.Trainer(accelerator="cpu", **quiet), stage)
    return run(CPMModule(torch.nn.Identity(), head), DataLoader(rows, 32), verbose=False)[0]


@pytest.mark.parametrize("levels", [[0, 1, 2, 3], [1, 2, 5, 9], [0.5, 1.0, 1.5, 2.0], "abcde"])
def test_the_scores_are_scikit_learns(levels):
    if levels == "abcde":
        # Training lacks the third category.
        y, levels = np.array([0, 1, 3, 4])[CODES], list(range(5))
        head = torchcpm.CPMHead.from_outcomes(pd.Categorical.from_codes(y, list("abcde"), True))
    else:
        y = np.array(levels)[CODES]
        head = torchcpm.CPMHead.from_outcomes(y)
    probs, median = head(X).probs, head(X).icdf(0.5)
    found = {
        "rps": metrics.ranked_probability_score(probs, y, levels, WEIGHTS),
        "mae": metrics.mean_absolute_error(median, y, WEIGHTS),
        "macro_mae": metrics.mean_absolute_error(median, y, WEIGHTS, macro=True),
        "kappa": metrics.quadratic_kappa(median, y, levels, WEIGHTS),
    }
    validation, test = logged(head, y), logged(head, y, "test")
    for name, expected in by_scikit_learn(probs, median, y, levels).items():
        for value in (found[name], validation[f"val_{name}"], test[f"test_{name}"]):
            close(value, expected, 1e-6)


def test_measurements_get_no_ordinal_scores():
    y = X[:, 0].double().numpy()
    for options in ({}, {"max_levels": 5}):
        assert list(logged(torchcpm.CPMHead.from_outcomes(y, **options), y)) == ["val_nll"]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="value 3, which is not among the levels from 0 to 2"):
        metrics.ranked_probability_score([[0.2, 0.3, 0.5]], [3])
    with pytest.raises(ValueError, match="sum to 1"):
        metrics.ranked_probability_score([[2.0, -0.3, 0.5]], [1])
    with pytest.raises(ValueError, match=r"predicted has the value 1\.5"):
        metrics.quadratic_kappa([1.5, 2.0], [1, 2], [1, 2])
    with pytest.raises(ValueError, match="censored"):
        metrics.mean_absolute_error([1.0], torchcpm.Censored([0.0], [2.0]))
