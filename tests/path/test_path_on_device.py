"""Paths with their inputs on the device. See ``on_device.py``."""

import pickle

import torch

import torchcpm
from tests.on_device import check_on_device
from tests.path.conditions import wide
from tests.support import censor
from torchcpm import fit_path

FEW = {"lambdas": 2, "min_ratio": 0.76}


def answers(path, new, **options):
    at = path.lambdas[-1]
    found = [path.lambdas, path.beta, path.table(), path.coefficients(at).to_numpy()]
    return [*found, path.distribution(new, at, **options).cdf(1.0)]


def test_a_cross_validated_lasso(device, tmp_path):
    def case(place):
        X, y = (each.to(place) for each in wide(12, 14))
        rows = {"weights": 1 + torch.arange(12, device=place) % 2, "offset": X[:, 3]}
        path = fit_path(X.float(), y, folds=2, penalty_factors={"x5": 0}, **rows, **FEW)
        path.summary(), path.save(tmp_path / "path")
        twins = torchcpm.load(tmp_path / "path", place), pickle.loads(pickle.dumps(path)).to(place)
        assert path.to("cpu").beta.device.type == "cpu"
        return [answers(each, X.cpu(), offset=0) for each in (path, *twins)]

    check_on_device(case, device)


def test_groups_and_a_ridge_on_censored_rows(device):
    def case(place):
        X, y = (each.to(place) for each in wide(12, 40))
        options = {"together": torch.arange(40) // 2, "folds": None} | FEW
        return answers(fit_path(X, censor(y, "status"), l1_ratio=0, **options), X)

    check_on_device(case, device)


def test_a_formula(device):
    def case(place):
        data = torchcpm.load_nhanes()[:20]
        path = fit_path("mercury ~ rcs(age, 3) + sex", data, device=place, folds=None, **FEW)
        return answers(path, data)

    check_on_device(case, device)
