"""What is asked of each saved object. The answers were recorded by the release that saved it."""

import pickle

import joblib
import numpy as np
import pandas as pd
import torch

import torchcpm
from torchcpm.lightning import CPMModule, TabularCPM

NEW = pd.DataFrame(
    {"age": [25.0, 60.0], "sex": ["female", "male"], "bmi": [22.0, 31.0], "shift": [0.1, -0.2]}
)
ROWS = NEW[["age", "bmi"]].to_numpy()


def opened(path):
    """These files are the project's own, so they may be unpickled."""
    match path.name.split("-")[0], path.suffix:
        case _, ".cpm":
            return torchcpm.load(path)
        case _, ".pickle":
            return pickle.loads(path.read_bytes())
        case _, ".joblib":
            return joblib.load(path)
        case "tabular", ".ckpt":
            return TabularCPM.load(path)
        case "module", ".ckpt":
            backbone = torchcpm.mlp(2, [4])
            return CPMModule.load_from_checkpoint(path, backbone=backbone, weights_only=True)
        case "state", ".pt":
            return torchcpm.Head.from_state_dict(torch.load(path, weights_only=True))
    return torch.load(path, weights_only=False)


def answers(thing):
    if isinstance(thing, torchcpm.Fit):
        found = of_fit(thing)
    elif isinstance(thing, torchcpm.Head):
        eta = torch.linspace(-0.5, 0.5, 2 * thing.in_features).view(2, -1)
        found = {**of_distribution(thing(eta)), "nll": thing.nll(eta, [1, 2])}
        found.update(levels=thing.levels, cutpoints=thing.cutpoints, labels=thing.labels)
    elif isinstance(thing, torchcpm.OutcomeDistribution):
        found = of_distribution(thing)
    elif isinstance(thing, torchcpm.Censored):
        found = {"low": thing.low, "high": thing.high}
    elif isinstance(thing, TabularCPM):
        found = of_distribution(thing.predict_distribution(NEW))
    elif isinstance(thing, torch.nn.Module):
        found = of_distribution(thing.eval()(torch.tensor(ROWS).float() / 50))
    else:
        found = {"predict": thing.predict(ROWS), "options": sorted(thing.get_params())[:1]}
        if thing.labels_ is None:
            found.update(of_distribution(thing.predict_distribution(ROWS)))
        if hasattr(thing, "fit_"):
            found.update(coef=thing.coef_, se=thing.fit_.se)
    return {name: plain(value) for name, value in found.items()}


def of_fit(fit):
    new = NEW if "x1" not in fit.names else ROWS
    y, limits = fit.labels[1] if fit.labels else 1.0, ["estimate", "lower", "upper"]
    return {
        "facts": [fit.loglik, fit.aic, fit.n, fit.n_dropped, *fit.n_censored.values()],
        "names": [*fit.names, fit.link.name, *(fit.labels or ())],
        "beta": fit.beta,
        "cov": fit.cov,
        "anova": fit.anova().query("not term.str.startswith('TOTAL ')"),
        "residuals": fit.residuals()[:5],
        "rows": fit.residuals().index[:5].astype(str),
        "cdf": fit.cdf(new, y)[limits],
        "quantile": fit.quantile(new, 0.7, method="discrete")[limits],
        "A": fit.transformation(y)[limits],
        "cutpoints": fit.head.cutpoints[:5],
    }


def of_distribution(dist):
    return {
        "cdf": dist.cdf(1.0),
        "icdf": dist.icdf(0.7),
        "log_prob": dist.log_prob(1.0),
        "crps": dist.crps(1.0),
    }


def plain(value):
    return (value.detach() if isinstance(value, torch.Tensor) else np.asarray(value)).tolist()
