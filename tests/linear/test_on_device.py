"""Every entry point of the linear model, with its inputs on the device."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.linear import contract
from tests.on_device import check_on_device
from tests.support import censor, simulate
from torchcpm import plots

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def arrays(device):
    X, y = simulate(120, device=device)
    rows = torch.arange(120, device=device)
    return X, y, rows


def on(device, *values):
    return torch.tensor(values, dtype=torch.float64).to(device)


def matrix_fit(device):
    X, y, rows = arrays(device)
    fit = torchcpm.fit(
        X,
        y,
        bounds=on(device, 0.1, 30),
        weights=rows % 2 + 1,
        offset=X[:, 1] / 9,
        cluster=rows % 20,
    )
    new, at, zero = X[:2], on(device, 1, 2), on(device, 0, 0)
    named = {"x1": X[:2, 0], "x2": X[:2, 1]}
    return [
        (fit.beta, fit.cov, fit.head.cutpoints, fit.distribution(new, offset=zero).cdf(at)),
        fit.cdf(named, at, offset=zero),
        fit.quantile(new, on(device, 0.3, 0.6), offset=zero),
        fit.trimmed_mean(new, at, offset=zero),
        fit.transformation(at),
        fit.contrast(new[:1], new[1:], "exceedance", at, offsets=(zero[0], zero[0])),
        fit.average("cdf", at, data=X, weights=rows + 1, cluster=rows % 9, offset=zero[0]),
        fit.average_contrast({"x1": at[0]}, {"x1": zero[0]}, "median"),
        fit.typical_rows(x2=at),
        fit.effects({"x2": at}),
        fit.functionals([torch.log], at)[1],
        fit.linear_predictor(new, offset=zero),
        fit.validate(2, at=at[0], progress=False),
        fit.validate(
            2, data=X, y=y, offset=zero[0], weights=rows + 1, cluster=rows % 9, progress=False
        ),
        np.asarray(plots.effect(fit, "x2", values=at).lines[0].get_ydata()),
        np.asarray(plots.cdf(fit, new, offset=zero).lines[0].get_ydata()),
    ]


def survey_fits(device):
    X, y, rows = arrays(device)
    weights, at = 1 + X[:, 1].abs(), on(device, 1, 2)
    designs = [
        torchcpm.Survey(weights=weights, psu=rows % 4, strata=rows // 20, domain=rows % 7 > 0),
        torchcpm.Survey(
            weights=weights,
            replicates=weights[:, None] * (rows[:, None] % 6 != rows[:6]),
            replicate_scale=on(device, 5 / 6),
        ),
    ]
    fits = [torchcpm.fit(X, y, survey=design) for design in designs]
    return [(fit.cov, fit.cdf(X[:2], at), fit.average("cdf", at)) for fit in fits]


def pooled_fits(device):
    X, y, rows = arrays(device)
    pooled = torchcpm.PooledFit(torchcpm.fit(X, y + k * (rows % 5 == 0)) for k in (0, 1))
    at = on(device, 1, 2)
    return [
        (pooled.cov, pooled.anova(), pooled.cdf(X[:2], at), pooled.quantile(X[:2], at / 2.001)),
        pooled.average("median", by=rows % 2),
        pooled.average_slope("x2", "cdf", at),
        pooled.pairwise("x1"),
        pooled.contrast_test(X[:2], X[2], versus=(X[3], X[4])),
    ]


def wider_matrix_fits(device):
    X, y, rows = arrays(device)
    fit = torchcpm.fit(
        X, censor(y, "right"), scale=X[:, 1], strata=rows % 2, truncation=(0 * y, None)
    )
    extra = {"scale": X[:2, 1], "strata": rows[:2]}
    mixed = torchcpm.fit(X, y.log().round().clamp(-1, 1), groups=rows % 12)
    return [
        fit.restricted_mean(X[:2], on(device, 1)[0], **extra),
        fit.distribution(X[:2], **extra).mean,
        mixed.cdf(X[:2], 0, groups=rows[:2]),
        mixed.group_effects(),
        mixed.variance_tests(),
        torchcpm.fit(X, censor(y, "mixed")).se,
        torchcpm.fit(X, y, solver="lbfgs").profile_intervals(["x1"]),
    ]


def columns_on_device(device):
    X, y, rows = arrays(device)
    data = {"y": y, "a": X[:, 0], "b": X[:, 1]}
    fit = torchcpm.fit_formula(
        "y ~ a + rcs(b, 3)", data, weights=rows % 2 + 1, cluster=rows % 20, device=device
    )
    return (
        fit.beta,
        fit.mean({"a": X[:2, 0], "b": X[:2, 1]}),
        torchcpm.pool([fit, fit]).drop(columns="df"),
    )


def many(device):
    X, y, rows = arrays(device)
    Y = torch.stack([y, y.log(), y.round()], 1)
    found = torchcpm.fit_many(
        X, Y, bounds=(on(device, 0.2, -2, 0), None), weights=rows % 2 + 1, cluster=rows % 20
    )
    mixed = censor(y, "mixed")
    alone = torchcpm.fit_many(X, torchcpm.Censored(mixed.low[:, None], mixed.high[:, None]))
    return found.beta, found.coef_table(), found.anova(), alone.se


def refitted_head(device):
    X, y, rows = arrays(device)
    backbone = torch.nn.Linear(2, 1).double().to(device)
    return torchcpm.refit_head(backbone, X, y, weights=rows + 1, offset=X[:, 0]).cutpoints


def contract_case(*names):
    def case(device, folder):
        fit = contract.fit_with(names, device=device)
        fit.save(folder / "fit", rows=False, max_levels=5)
        coarse, found = torchcpm.load(folder / "fit", device), [fit.se]
        for each in (fit, coarse):
            found.append(each.distribution(contract.NEW).icdf(0.5))
            for question in contract.questions(each).values():
                try:
                    answer = question()
                except ValueError:
                    continue
                found += [answer] if isinstance(answer, pd.DataFrame) else []
        return found

    return case


@pytest.mark.parametrize(
    "case",
    [
        matrix_fit,
        survey_fits,
        pooled_fits,
        wider_matrix_fits,
        columns_on_device,
        many,
        refitted_head,
    ],
)
def test_inputs_on_the_device(case, device):
    check_on_device(case, device)


@pytest.mark.parametrize(
    "names", [("nominal", "strata", "copies"), ("varying", "bins", "jackknife")], ids="+".join
)
def test_every_question_on_the_device(names, device, tmp_path):
    check_on_device(lambda place: contract_case(*names)(place, tmp_path), device)
