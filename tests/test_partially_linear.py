import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchcpm
from tests.support import censor, close, simulate
from torchcpm import plots
from torchcpm.partial.folds import Folds
from torchcpm.partial.orthogonal import solve_orthogonal


def confounded(n, seed=0):
    random = np.random.default_rng(seed)
    z = random.normal(size=(n, 3))
    x = z[:, 0] ** 2 / 2 + random.normal(size=n)
    return x, z, 0.5 * x + z[:, 0] ** 2 + random.logistic(size=n)


@pytest.mark.slow
def test_it_removes_a_confounding_that_a_linear_adjustment_leaves():
    x, z, y = confounded(1500)
    fit, truth = torchcpm.fit_partially_linear(x, z, y), torchcpm.fit(np.c_[x, z[:, 0] ** 2], y)
    assert abs(fit.beta - truth.beta[0]) < fit.se and torchcpm.fit(np.c_[x, z], y).beta[0] > 0.75
    close(fit.se / truth.se[0], [1.05], 0.08)
    close(fit.remaining, [2 / 3], 0.04)


@pytest.mark.slow
def test_a_backbone_adjusts_for_images_and_is_left_untouched():
    x, z, y = confounded(1000)
    images = torch.randn(1000, 1, 6, 6) / 3 + torch.from_numpy(z[:, 0]).float().view(-1, 1, 1, 1)
    backbone = nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.AdaptiveAvgPool2d(1)
    )
    before = {name: each.clone() for name, each in backbone.state_dict().items()}
    fit = torchcpm.fit_partially_linear(x, images, y, backbone=backbone, folds=3, steps=250)
    assert abs(fit.beta - 0.5) < 2.5 * fit.se < 0.25
    assert all(torch.equal(each, before[name]) for name, each in backbone.state_dict().items())


def test_the_estimating_equation_and_its_sandwich_are_the_dense_ones():
    (X, y), random = simulate(120), np.random.default_rng(1)
    g, residual = (
        torch.from_numpy(random.normal(size=120)) / 3,
        X + torch.from_numpy(random.normal(size=(120, 2))) / 3,
    )
    y = (y > 1).long()

    def exact(columns, offset):
        return torchcpm.fit(columns, y, offset=offset, robust=True)

    beta, cov = solve_orthogonal(exact, X, residual, g, torch.zeros(2).double())
    theta = torch.cat([beta, -exact(None, X @ beta + g).head.cutpoints.detach()])

    def scores(theta):
        errors = y - torch.sigmoid(X @ theta[:2] + g + theta[2])
        return nn.functional.pad(residual, (0, 1), value=1) * errors[:, None]

    close(scores(theta).sum(0), 0, 1e-3)
    influence = torch.func.jacrev(lambda t: scores(t).sum(0))(theta).inverse() @ scores(theta).T
    close(cov / (influence @ influence.T)[:2, :2], 1, 2e-3)


def test_order_units_weights_and_the_global_seed_change_nothing():
    x, z, y = confounded(520)
    table = pd.DataFrame(
        {"x": x, "arm": np.resize(["a", "b", "c"], 520), "w": np.resize([0.5, 1.2], 520)}
    )
    z = pd.DataFrame(z).assign(
        site=np.resize(["n", "s", None], 520), gap=np.where(x > 1.5, np.nan, 1 - z[:, 2])
    )
    y, cluster = censor(torch.from_numpy(y).exp(), "right"), np.arange(520) // 4

    def fitted(rows, unit=1.0):
        own = table.iloc[rows]
        return torchcpm.fit_partially_linear(
            own[["x", "arm"]].assign(x=unit * own["x"]), z.iloc[rows], y[rows], "cloglog",
            weights=unit * own["w"], cluster=cluster[rows], steps=20,
        )  # fmt: skip

    state, fit = torch.get_rng_state(), fitted(np.arange(520))
    assert torch.equal(state, torch.get_rng_state()) and fit.names == ["x", "arm[T.b]", "arm[T.c]"]
    other = pickle.loads(pickle.dumps(fitted(np.random.default_rng(0).permutation(520), 4.0)))
    close(other.coef_table()["z"], fit.coef_table()["z"], 1e-3)
    close(fit.effects()["estimate"], (-fit.beta).exp())


def test_a_cluster_stays_within_one_fold_of_each_repeat():
    units = torch.randint(40, (300,)).unique(return_inverse=True)[1]
    held = Folds.draw(units, 5, 2).held.view(2, 5, 300)
    assert (held.sum(1) == 1).all()
    for fold in held.flatten(0, 1):
        assert not torch.isin(units[fold], units[~fold]).any()


def test_an_x_that_z_determines_is_refused():
    _, z, y = confounded(600)
    with pytest.raises(ValueError, match="z determines 'x1'"):
        torchcpm.fit_partially_linear(z[:, 0] + np.sin(z[:, 1]), z, y, steps=150)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": np.zeros((600, 2, 2))}, "Pass a backbone="),
        ({"z": np.zeros((5, 2))}, "z has length 5"),
        ({"x": np.ones(600)}, "constant"),
        ({"folds": 1}, "at least 2"),
        ({"cluster": np.arange(600) % 4}, "too few"),
        ({"backbone": lambda: 3}, "must be a Module"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        torchcpm.fit_partially_linear(**dict(zip("xzy", confounded(600), strict=True)) | change)


@pytest.mark.filterwarnings("ignore:With 150 rows")
@pytest.mark.parametrize("backbone", [None, lambda: torch.nn.Linear(1, 2)])
def test_no_devices_random_state_changes_and_the_default_device_is_not_used(backbone, monkeypatch):
    x, z, noise = torch.randn(3, 150)
    options = {"steps": 3, "folds": 2, "repeats": 1, "backbone": backbone}
    expected = torchcpm.fit_partially_linear(x, z[:, None], x + z + noise, **options)
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    torch.rand(1)
    before = torch.get_rng_state()
    with torch.device("meta"):
        found = torchcpm.fit_partially_linear(x, z[:, None], x + z + noise, **options)
    assert torch.equal(found.beta, expected.beta)
    assert not seeds and torch.equal(torch.get_rng_state(), before)


@pytest.mark.filterwarnings("ignore:With 400 rows")
def test_a_rare_category_is_named_and_the_forest_shows_the_table():
    random = np.random.default_rng(0)
    z, group = random.normal(size=(400, 2)), ["rare"] * 3 + [*random.choice(["a", "b"], 397)]
    y = z[:, 0] + random.logistic(size=400)
    with pytest.warns(UserWarning, match=r"have g\[T.rare\] = 1\. .*tame outliers\.$"):
        fit = torchcpm.fit_partially_linear(
            pd.DataFrame({"g": group}), z, y, steps=20, repeats=1, folds=2
        )
    labels = [each.get_text() for each in plots.forest(fit).get_yticklabels()]
    assert sorted(labels) == sorted(fit.coef_table().index)
