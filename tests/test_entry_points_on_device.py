"""Every entry point of the network side, with its inputs on the device. See ``on_device.py``."""

import pickle
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils.data import DataLoader

import torchcpm
import torchcpm.lightning
import torchcpm.sklearn
from tests.on_device import check_on_device
from tests.support import LINKS, censor, simulate
from torchcpm import CPMHead, SmoothCPMHead, metrics
from torchcpm.lightning import CPMModule, TableDataModule, TabularCPM
from torchcpm.sklearn import CPMClassifier, CPMRegressor, DeepCPMClassifier, DeepCPMRegressor

ROWS = 40
SMALL = {"n_members": 2, "hidden": [4], "max_steps": 4}
ONE_LAMBDA = {"lambdas": [0.2], "cv": None}


def rows(device, count=ROWS):
    """Predictors, outcomes, weights and a mask."""
    X, y = simulate(count, device=device)
    index = torch.arange(count, device=device)
    return X.float(), y, 1 + index % 3, index % 7 > 0


def eta_for(head, X):
    return 0.3 * X[:, 1:].expand(-1, head.in_features)


def answers_of(dist, y):
    grid = torch.tensor([[0.2], [0.7]], device=y.device)
    found = [dist.log_prob(y), dist.cdf(grid), dist.sf(y), dist.cumulative_hazard(grid)]
    found += [dist.icdf(grid), dist.icdf(0.5), dist.crps(y), dist.probability_range(y)]
    found += [dist.mean, dist.variance, dist.expand((2, len(y))).cdf(1.0)]
    found += [dist.support.check(dist.sample()), torchcpm.Conformal(dist, y).interval(dist, 0.5)]
    found += [dist.from_latent(grid), dist.from_latent(dist.to_latent(y))]
    if dist.has_enumerate_support:
        found += [dist.probs, dist.mode, dist.entropy(), dist.enumerate_support()]
        found += [torch.distributions.kl_divergence(dist, dist)]
    return found


def head_case(device, kind, **options):
    X, y, weights, mask = rows(device)
    y = y.round().clamp(max=30) if options.get("counts") else y
    head = kind.from_outcomes(y, weights=weights, mask=mask, **options)
    eta = eta_for(head, X)
    head.nll(eta, y, weights, mask=mask, entry=y / 2 - 1).backward()
    found = [head.log_gaps.grad, head.levels, head.cutpoints, head.in_censored_end(y)]
    found += [head.transformation(y), head.nll(eta, censor(y, "right"), reduction="none")]
    with torch.no_grad():
        return found, answers_of(head(eta), y)


def limits_on_the_device(device):
    _, y, _, _ = rows(device)
    limits = torch.tensor([0.5, 4.0, 0.0, 1e6], device=device)
    step = CPMHead.from_outcomes(y, bounds=limits[:2])
    smooth = SmoothCPMHead.from_outcomes(y, bounds=(None, limits[1]), support=limits[2:])
    return step.levels, smooth.levels


def host_values_for_a_head_on_the_device(device):
    X, y, weights, mask = rows("cpu")
    found = []
    for kind in (CPMHead, SmoothCPMHead):
        head, eta = kind.from_outcomes(y).to(device), X[:, 1].to(device)
        found += [head.nll(eta, y, weights, mask=mask, entry=y / 2), head.transformation(y)]
        found += [head(eta).cdf(y.numpy()), head(eta).icdf([0.5]), head([0.0, 1.0]).mean]
        found += [torchcpm.Conformal(head(eta), y, mask=mask).interval(head(eta), 0.5)]
    return found


def calibration_on_another_device(device):
    X, y, _, _ = rows(device)
    head = SmoothCPMHead.from_outcomes(y.cpu())
    conformal = torchcpm.Conformal(head(X[:, 1].cpu()), y)
    normal = torch.distributions.Normal(X[:, 1], torch.ones_like(X[:, 1]))
    return (
        conformal.interval(head.to(device)(X[:, 1]), 0.5),
        torchcpm.Conformal(normal, y.log()).interval(normal, 0.5),
    )


def saved_heads(device):
    X, y, _, _ = rows(device)
    head, other = CPMHead.from_outcomes(y), CPMHead.from_outcomes([1, 2]).to(device)
    other.load_state_dict(head.state_dict())
    rebuilt = torchcpm.Head.from_state_dict(head.state_dict())
    copied = pickle.loads(pickle.dumps(head)).to(device)
    return [each(X[:, 1]).mean for each in (other, rebuilt, copied, head.use_float32())]


def ensembles(device, kind, pooling="linear"):
    X, y, _, _ = rows(device)
    head = kind.from_outcomes(y).requires_grad_(False)
    return answers_of(torchcpm.EnsembleDistribution([head(X[:, 0]), head(X[:, 1])], pooling), y)


def categories(device):
    X, y, _, _ = rows(device)
    codes = (y > 0.5).long() + (y > 2)
    dist = CPMHead.from_outcomes(codes).requires_grad_(False)(X[:, 1])
    return [
        answers_of(torchcpm.CategoryDistribution(dist, [1, 2, 3]), codes + 1),
        torchcpm.CategoryDistribution(dist, [3, 2, 1]).log_prob(codes + 1),
        torchcpm.CategoryDistribution(dist, ["a", "b", "c"]).cdf("b"),
    ]


def graded_model(device):
    X, y, weights, mask = rows(device)
    grades = (y > 0.5).long() + (y > 2)
    head = CPMHead.from_outcomes(grades, conditioning="damped")
    backbone = torchcpm.SemiStructured.beside(1, torch.nn.Linear(1, head.in_features))
    model, inputs = torchcpm.CPMModel(backbone, head).to(device), X.split(1, 1)
    dist = model.distribution(*inputs)
    return [
        model(*inputs, labels=grades.masked_fill(~mask, -100), weights=weights)["loss"],
        metrics.ranked_probability_score(dist.probs, grades, weights=weights),
        metrics.mean_absolute_error(dist.mode, grades, macro=True),
        metrics.quadratic_kappa(dist.mode, grades, head.levels),
    ]


def censored_outcomes(device):
    _, y, _, mask = rows(device)
    made = [
        torchcpm.Censored(y, torch.inf, mask=mask),
        torchcpm.Censored.from_events(y, y < 3, mask=mask),
        torchcpm.Censored.from_limits(y, below=y < 0.5, above=y > 3),
    ]
    return [(each.low, each.high) for each in made], CPMHead.from_outcomes(made[2]).cutpoints


def scores(device):
    X, y, weights, _ = rows(device)
    times, q = torch.tensor([[0.5, 1.5], [0.25, 0.75]], device=device)
    dist, seen = SmoothCPMHead.from_outcomes(y)(X[:, 1]), censor(y, "right")
    survival, quantiles = dist.sf(times[:, None]).T, dist.icdf(q[:, None]).T
    return [
        metrics.concordance(X[:, 1], seen, weights),
        metrics.concordance(X[:, 1], y.cpu().numpy(), weights.cpu()),
        metrics.brier_score(survival, seen, times, weights, train=seen.cpu()),
        metrics.integrated_brier_score(survival, seen, times, weights, train=seen),
        metrics.quantile_loss(quantiles, y, q, weights),
        metrics.coverage(*quantiles.T, y, weights),
        metrics.calibration(*dist.probability_range(y), q, weights),
    ]


def joint_head(device):
    X, y, weights, mask = rows(device)
    ys = [y, y.round().clamp(max=3), censor(y, "right"), X[:, 0], X[:, 1]]
    kinds = [SmoothCPMHead, CPMHead, SmoothCPMHead, CPMHead, CPMHead]
    heads = [kind.from_outcomes(each) for kind, each in zip(kinds, ys, strict=True)]
    head = torchcpm.JointHead(heads, conditional=True)
    head.nll(eta_for(head, X), ys, weights, mask=mask).backward()
    with torch.no_grad():
        dist = torchcpm.Head.from_state_dict(head.state_dict())(eta_for(head, X))
        others = dist.given({1: 2.0, 2: 1.0})
        found = [dist.log_prob(ys, mask), dist.sf({0: 1.0, 3: 0}), others.correlation]
        found += [others.margins[0].icdf(0.3), others.margins[1].probs, others.sample().isfinite()]
    return head.dependence.grad, found


def competing_risks(device):
    X, y, weights, mask = rows(device)
    cause, options = weights - 1, {"mask": mask, "entry": y / 9}
    head = torchcpm.CompetingRisksHead.from_outcomes(y, cause, kind=["step", "smooth"], **options)
    loss, dist = head.nll(eta_for(head, X), y, cause, **options), head(eta_for(head, X))
    return loss, dist.log_prob(y, cause), dist.incidence(y), dist.sf(2.0), dist.sample()[0] > 0


def scores_of_curves_and_samples(device):
    X, y, weights, _ = rows(device)
    times, events = torch.tensor([0.5, 2.0], device=device), censor(y, "right")
    return [
        metrics.cause_brier_score(X.sigmoid(), y, weights - 1, times),
        metrics.uno_concordance(X[:, 1], events, weights, horizon=3),
        metrics.antolini_concordance(X.sigmoid(), events, times),
        metrics.time_dependent_auc(X.sigmoid(), events, times),
        metrics.energy_score(torch.stack([X, -X]), X + 1, weights),
    ]


def networks(device):
    X, _, weights, _ = rows(device)
    model = torchcpm.SemiStructured([0], [0, 1], torch.nn.Linear(2, 1)).to(device)
    plain = torchcpm.mlp(2, [3]).to(device)
    return model(X), model.coefficients(X, weights), model.coefficients(X, weights.cpu()), plain(X)


def links(device):
    z = torch.linspace(-3, 3, 5, device=device)
    return [
        (
            link.cdf(z),
            link.sf(z),
            link.log_pdf(z),
            link.log_cell(z, z + 1, z**0),
            link.icdf(z**0 / 3),
        )
        for link in map(torchcpm.links.get_link, LINKS)
    ]


def estimator(device, kind, **options):
    X, y, weights, _ = rows(device)
    y = (y > 0.5).long() + (y > 2) if "Classifier" in kind.__name__ else y
    model = kind(device=str(device), **options).fit(X, y, sample_weight=weights)
    score = np.array(model.score(X, y, sample_weight=weights))
    return model.predict(X), score, model.predict_distribution(X).cdf(y)


def estimator_on_censored_rows(device):
    X, y, weights, _ = rows(device)
    model = DeepCPMRegressor(bounds=torch.tensor([0.1, 9.0], device=device), **SMALL)
    model.set_params(device=str(device)).fit(X, censor(y, "right"), weights)
    return model.predict_distribution({0: X[:, 0], 1: X[:, 1]}).sf(1.0)


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer(device, **options):
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    return lightning.Trainer(
        accelerator="cuda" if device.type == "cuda" else AnyDevice(),
        strategy=SingleDeviceStrategy(device),
        max_epochs=1,
        **dict.fromkeys(quiet, False),
        **options,
    )


def lightning_module(device, kind):
    X, y, weights, mask = rows(device)
    whole = {"x": X, "y": censor(y, kind), "weights": weights, "mask": mask, "offset": X[:, 0]}
    halves = [{k: v[half] for k, v in whole.items()} for half in (slice(20), slice(20, None))]
    batches = DataLoader(halves, batch_size=None)
    model = CPMModule(torch.nn.Linear(2, 1), CPMHead.from_outcomes(y), decay_steps=2)
    run = trainer(device, accumulate_grad_batches=2, gradient_clip_val=1.0)
    run.fit(model, batches, batches)
    logged = run.test(model, batches, verbose=False)
    return logged, model.to(device).predict_step(whole), model(X, X[:, 0].cpu()).mean


def lightning_table(device, **options):
    X, y, weights, _ = rows("cpu")
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "w": weights, "o": X[:, 1] / 9})
    tables, model = TableDataModule(table, "y", weights="w", offset="o"), TabularCPM(**options)
    run = trainer(device)
    run.fit(model, tables)
    logged = [np.array(value) for value in run.test(model, tables, verbose=False)[0].values()]
    new = {name: torch.tensor([0.0, 1.0], device=device) for name in "abo"}
    beta = [model.to(device).coefficients(tables)] if "linear" in options else []
    return logged, beta, model.to(device).predict_distribution(new).mean


def partially_linear(device, backbone=None):
    X, y, weights, _ = rows(device, 500)
    options = {"weights": weights, "cluster": torch.arange(500, device=device) // 2}
    found = torchcpm.fit_partially_linear(
        X[:, 0], X[:, 1:], y, backbone=backbone, folds=2, repeats=1, steps=2, **options
    )
    return found.beta, found.se


CASES = {
    "step head": partial(head_case, kind=CPMHead, bounds=(0.3, 9)),
    "binned head": partial(head_case, kind=CPMHead, max_levels=5, conditioning="full"),
    "damped head": partial(head_case, kind=CPMHead, conditioning="damped"),
    "float32 head": partial(head_case, kind=CPMHead, compute_dtype=torch.float32),
    "smooth head": partial(head_case, kind=SmoothCPMHead, bounds=(0.3, 9), conditioning="scale"),
    "positive head": partial(head_case, kind=SmoothCPMHead, link="probit", support=(0, None)),
    "count head": partial(head_case, kind=SmoothCPMHead, counts=True),
    "limits": limits_on_the_device,
    "host values": host_values_for_a_head_on_the_device,
    "conformal": calibration_on_another_device,
    "saved heads": saved_heads,
    "step ensemble": partial(ensembles, kind=CPMHead),
    "smooth ensemble": partial(ensembles, kind=SmoothCPMHead),
    "step link ensemble": partial(ensembles, kind=CPMHead, pooling="link"),
    "smooth link ensemble": partial(ensembles, kind=SmoothCPMHead, pooling="link"),
    "graded model": graded_model,
    "categories": categories,
    "censored": censored_outcomes,
    "metrics": scores,
    "joint head": joint_head,
    "competing risks": competing_risks,
    "curves and samples": scores_of_curves_and_samples,
    "networks": networks,
    "links": links,
    "regressor": partial(estimator, kind=CPMRegressor),
    "classifier": partial(estimator, kind=CPMClassifier),
    "path regressor": partial(estimator, kind=torchcpm.sklearn.PathCPMRegressor, **ONE_LAMBDA),
    "path classifier": partial(estimator, kind=torchcpm.sklearn.PathCPMClassifier, **ONE_LAMBDA),
    "module": partial(lightning_module, kind="none"),
    "survival module": partial(lightning_module, kind="right"),
    "semi-structured table": partial(lightning_table, hidden=[4], linear=["a"]),
}
# These draw random numbers on the device, which has a stream of its own.
RANDOM_CASES = {
    "deep regressor": partial(estimator, kind=DeepCPMRegressor, **SMALL),
    "deep classifier": partial(estimator, kind=DeepCPMClassifier, **SMALL),
    "deep survival": estimator_on_censored_rows,
    "ensemble table": partial(lightning_table, ensemble=SMALL),
    "partially linear": partially_linear,
    "partially linear backbone": partial(partially_linear, backbone=partial(torch.nn.Linear, 1, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_an_entry_point_answers_as_on_the_cpu(name, device):
    check_on_device(CASES[name], device)


@pytest.mark.parametrize("name", RANDOM_CASES)
def test_a_training_runs_on_the_device(name, device):
    check_on_device(RANDOM_CASES[name], device, tolerance=None)


def test_a_tensor_on_the_wrong_device_would_be_noticed(device):
    with pytest.raises(RuntimeError, match="same device"):
        check_on_device(lambda place: torch.ones(2, device=place) + torch.ones(2), device)
    with pytest.raises(TypeError, match="numpy"):
        check_on_device(lambda place: torch.ones(2, device=place).numpy(), device)
    with pytest.raises(AssertionError, match="is on cpu"):
        check_on_device(lambda place: torch.ones(2), device)


def test_every_public_name_of_the_edges_has_a_case():
    source = Path(__file__).read_text().partition("\nROWS")[2]
    modules = (metrics, torchcpm.lightning, torchcpm.sklearn)
    assert not [name for module in modules for name in module.__all__ if name not in source]
