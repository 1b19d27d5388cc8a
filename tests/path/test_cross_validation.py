import math

import numpy as np
import pytest
import torch

from tests.path.conditions import wide
from tests.support import censor, close
from torchcpm import ConvergenceWarning, fit_path
from torchcpm.linear.path.cross_validation import Folds

LAMBDAS = [0.5, 0.15, 0.08]


def test_with_few_levels_the_score_is_the_held_out_log_loss():
    X, y = wide(90, 20)
    y, labels = y.log().round().clamp(-1, 2), torch.arange(90) % 3
    weights, offset = torch.rand(2, 90).double() + 0.5
    path = fit_path(X, y, lambdas=LAMBDAS, folds=labels, weights=weights, offset=offset)
    losses = torch.empty(3, 90).double()
    for held in (labels == fold for fold in range(3)):
        rows = {"weights": weights[~held], "offset": offset[~held]}
        own = fit_path(X[~held], y[~held], lambdas=LAMBDAS, folds=None, **rows)
        for i, at in enumerate(LAMBDAS):
            losses[i, held] = -own.distribution(X[held], at, offset=offset[held]).log_prob(y[held])
    shares = weights / weights.sum()
    close(path.score, losses @ shares, 1e-4)
    excess = losses + ((y[:, None] == y).double() @ shares).log()
    squares = ((excess - (excess @ shares)[:, None]) * shares).square().sum(1)
    close(path.score_se, (squares * 90 / 89).sqrt(), 1e-4)


@pytest.mark.parametrize("kind", ["none", "right", "status"])
def test_values_that_a_fold_lacks_are_scored_and_overfitting_shows(kind):
    X, y = wide(90, 120)
    path = fit_path(X, censor(y, kind), lambdas=5, min_ratio=0.15, folds=3)
    best = int(path.score.argmin())
    assert path.score.isfinite().all() and 0 < best < len(path.score) - 1
    assert path.best_lambda == path.lambdas[best] and path.coefficients()["x1"] > 0
    within = path.lambdas[path.score <= path.score[best] + path.score_se[best]]
    assert path.one_se_lambda == within.max()


def test_without_predictors_each_distinct_outcome_gets_its_share():
    X, y = wide(200, 3)
    assert abs(fit_path(X, y, lambdas=[9.0]).score.item() - math.log(200)) < 0.02


def test_a_class_of_one_row_has_a_finite_score():
    X, y = wide(40, 5)
    grade = (y > 1).long() + (y == y.max())
    assert fit_path(X, grade, lambdas=LAMBDAS, folds=3).score.isfinite().all()


def test_a_fold_that_unpenalised_columns_separate_is_warned_of():
    X, y = wide(40, 5)
    X[:, 4] = ((y == y.max()) | (y == y.median())).double()
    with pytest.warns(ConvergenceWarning, match="in a fold"):
        fit_path(X, y, lambdas=[0.1], folds=y > y.median(), penalty_factors={"x5": 0})


def test_clusters_stay_together_so_copies_do_not_flatter_a_fit():
    X, y = torch.randn(30, 60).repeat(3, 1), torch.randn(30).repeat(3)
    options = {"lambdas": LAMBDAS, "folds": 3}
    assert fit_path(X, y, **options).best_lambda == LAMBDAS[-1]
    assert fit_path(X, y, cluster=np.arange(90) % 30, **options).best_lambda == LAMBDAS[0]
    units = torch.arange(40).repeat_interleave(1 + torch.arange(40) % 7)
    fold = Folds.draw(units, 4, 0).fold
    assert len((units * 4 + fold).unique()) == 40 and np.ptp(fold.bincount().numpy()) <= 7


def test_the_seed_alone_decides_the_folds(capsys):
    (X, y), state = wide(40, 10), torch.get_rng_state()
    one, same, other = (fit_path(X, y, lambdas=LAMBDAS, folds=2, seed=s) for s in (1, 1, 2))
    assert torch.equal(one.score, same.score) and not torch.equal(one.score, other.score)
    assert torch.equal(state, torch.get_rng_state()) and not capsys.readouterr().err
    path = fit_path(X, y, lambdas=LAMBDAS[:2], folds=2, progress=True)
    assert "6/6" in capsys.readouterr().err and "last lambda" in path.notes[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_one_level_that_holds_most_rows_does_not_merge_the_knots(sign):
    X = torch.randn(3000, 3, dtype=torch.float64)
    latent = X @ torch.tensor([3.0, -2, 2]).double() + torch.rand(3000).logit()
    limits = latent.quantile(torch.linspace(0.96, 0.997, 13).double())
    y, labels = sign * torch.bucketize(latent, limits), torch.arange(3000) % 3
    losses = torch.empty(3000).double()
    for held in (labels == fold for fold in range(3)):
        own = fit_path(X[~held], y[~held], lambdas=[1e-4], folds=None)
        losses[held] = -own.distribution(X[held]).log_prob(y[held])
    score = fit_path(X, y, lambdas=[1e-4], folds=labels).score
    # Joining the knots smooths the rare levels' masses, which helps a little.
    assert -0.004 < score - losses.mean() < 0.001
