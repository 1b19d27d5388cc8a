"""What is asked of each saved object. The answers were recorded by the release that saved it."""

import contextlib
import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import torch

import torchcpm
from torchcpm.lightning import CPMModule, TabularCPM
from torchcpm.sklearn import DeepCPMRegressor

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
        case _, ".model":
            return DeepCPMRegressor.load(path)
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
    elif isinstance(thing, torchcpm.ManyFits | torchcpm.PartiallyLinearFit):
        found = {"table": thing.coef_table()[["estimate", "lower", "upper", "p"]]}
    elif isinstance(thing, tuple):
        conformal, dist = thing
        found = {"interval": torch.stack(conformal.interval(dist, 0.8))}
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
        if hasattr(thing, "predict_proba"):
            found.update(probabilities=thing.predict_proba(ROWS))
        elif thing.labels_ is None:
            found.update(of_distribution(thing.predict_distribution(ROWS)))
        if hasattr(thing, "fit_"):
            found.update(coef=thing.coef_, se=thing.fit_.se)
    return {name: plain(value) for name, value in found.items()}


def of_fit(fit):
    """A refused question is left out. One that a release answered must still be answered."""
    new = NEW if "x1" not in fit.names else ROWS
    y, limits = fit.labels[1] if fit.labels else 1.0, ["estimate", "lower", "upper"]
    questions = {
        "facts": lambda: [fit.loglik, fit.aic, fit.n, fit.n_dropped, *fit.n_censored.values()],
        "names": lambda: [*fit.names, fit.link.name, *(fit.labels or ())],
        "beta": lambda: fit.beta,
        "cov": lambda: fit.cov,
        "anova": lambda: fit.anova().query("not term.str.startswith('TOTAL ')"),
        "residuals": lambda: fit.residuals()[:5],
        "rows": lambda: fit.residuals().index[:5].astype(str),
        "cdf": lambda: fit.cdf(new, y)[limits],
        "quantile": lambda: fit.quantile(new, 0.7, method="discrete")[limits],
        "A": lambda: fit.transformation(y)[limits],
        "cutpoints": lambda: fit.head.cutpoints[:5],
        "every A": lambda: fit.transformation()[limits][:3],
        "scale": lambda: fit.coef_table(part="scale"),
        "nominal": lambda: fit.coef_table(part="nominal"),
        "varying": lambda: fit.coef_table(part="varying"),
        "variances": lambda: fit.coef_table(part="random").select_dtypes(float),
        "groups": lambda: fit.group_effects()["estimate"][:3],
    }
    found = {}
    for name, question in questions.items():
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            found[name] = question()
    return found


def of_distribution(dist):
    return {
        "cdf": dist.cdf(1.0),
        "icdf": dist.icdf(0.7),
        "log_prob": dist.log_prob(1.0),
        "crps": dist.crps(1.0),
    }


def plain(value):
    return (value.detach() if isinstance(value, torch.Tensor) else np.asarray(value)).tolist()
