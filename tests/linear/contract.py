"""Every option of a linear fit, and every question that a fit answers."""

import itertools
import math

import numpy as np
import pandas as pd

import torchcpm


def study(n=360):
    """Eight levels, and columns for every option. No level is rare in any cell."""
    random = np.random.default_rng(7)
    rows = np.arange(n)
    data = pd.DataFrame(
        {
            "x": random.uniform(0, 2, n),
            "arm": np.where(rows % 3, "new", "old"),
            "u": random.uniform(-1, 1, n),
            "w": random.integers(0, 2, n).astype(float),
            "site": np.where(rows // 2 % 2, "a", "b"),
            "shift": random.normal(0, 0.2, n),
            "copies": random.integers(1, 3, n),
            "share": random.uniform(0.5, 2, n),
            "id": rows // 20,
            "region": rows // 60,
        }
    )
    data["u"] -= data["u"].mean()
    latent = 0.6 * data["x"] + 0.4 * (data["arm"] == "new") + random.logistic(size=n)
    latent += 0.8 * random.normal(size=n)[data["id"]]
    y = data["y"] = np.ceil(8 * latent.rank(pct=True))
    data["grade"] = pd.Categorical.from_codes(y.astype(int) - 1, list("ABCDEFGH"), ordered=True)
    stop, kind = random.choice([4, 7, 7], n), random.integers(0, 6, n)
    data["time"], data["event"] = y.clip(upper=stop), y <= stop
    wide = (kind == 0) & y.isin([3, 4])
    data["low"], data["high"] = y.mask(wide, 2), y.mask(wide, 4)
    data["entry"] = np.where((kind == 1) & (y > 2), 2, -math.inf)
    return data


DATA = study()
# What each option changes: the outcome, the terms, or fit_formula's keywords.
OPTIONS = {
    "probit": {"link": "probit"},
    "bounds": {"bounds": (1, 8)},
    "survival": {"outcome": "Censored.from_events(time, event)"},
    "intervals": {"outcome": "Censored(low, high)"},
    "categories": {"outcome": "grade"},
    "bins": {"max_levels": 5},
    "copies": {"weights": "copies"},
    "sampling": {"weights": "share", "robust": True},
    "offset": {"offset": "shift"},
    "cluster": {"cluster": "id"},
    "jackknife": {"cluster": "id", "jackknife": True},
    "survey": {"survey": torchcpm.Survey(weights="share", psu="id", strata="region")},
    "ridge": {"ridge": 2.0},
    "lbfgs": {"solver": "lbfgs"},
    "scale": {"scale": "u"},
    "nominal": {"nominal": "w"},
    "varying": {"varying": "x"},
    "strata": {"strata": "site"},
    "truncation": {"truncation": ("entry", None)},
    "random": {"terms": " + (1 | id)"},
}


def keywords(name):
    """Those that an option sets. A survey holds the weights and the clusters."""
    return {*OPTIONS[name], *(["weights", "cluster"] if name == "survey" else [])}


CASES = [
    names
    for count in (0, 1, 2)
    for names in itertools.combinations(OPTIONS, count)
    if count < 2 or not keywords(names[0]) & keywords(names[1])
]


def fit_with(names, data=DATA, **changed):
    options = {key: value for name in names for key, value in OPTIONS[name].items()} | changed
    outcome, terms = options.pop("outcome", "y"), options.pop("terms", "")
    if outcome == "grade":
        data = data.assign(entry=np.where(data["entry"] > 0, "B", "A"))
        data = (
            data[data["grade"] > data["entry"].astype(data["grade"].dtype)]
            if "truncation" in names
            else data
        )
        options |= {"bounds": ("A", "H")} if "bounds" in names else {}
    return torchcpm.fit_formula(f"{outcome} ~ x + arm{terms}", data, **options)


NEW = DATA.iloc[[0, 1, 2]]
A, B = NEW[:1], NEW[:1].assign(x=1.5)
TREATED, UNTREATED = {"arm": "new"}, {"arm": "old"}


def questions(fit):
    """Each question, by name, as a function of no arguments."""
    y = ["D", "E"] if fit.labels else [4, 5]
    return {
        "coefficients": fit.coef_table,
        "summary": fit.summary,
        "anova": fit.anova,
        "effects": fit.effects,
        "typical rows": fit.typical_rows,
        "transformation": fit.transformation,
        "cdf": lambda: fit.cdf(NEW, y),
        "exceedance": lambda: fit.exceedance(NEW, y),
        "probabilities": lambda: fit.probabilities(NEW),
        "quantile": lambda: fit.quantile(NEW, [0.3, 0.6]),
        "discrete quantile": lambda: fit.quantile(NEW, [0.3, 0.6], method="discrete"),
        "trimmed mean": lambda: fit.trimmed_mean(NEW),
        "contrast of cdf": lambda: fit.contrast(A, B, "cdf", y),
        "contrast of means": lambda: fit.contrast(A, B, "trimmed_mean"),
        "ratio": lambda: fit.contrast(NEW, B, "exceedance", y, ratio=True),
        "average of others": lambda: fit.average("cdf", y, data=DATA[:40]),
        "average": lambda: fit.average("median", method="discrete"),
        "average contrast": lambda: fit.average_contrast(TREATED, UNTREATED, "probabilistic_index"),
        "shares by group": lambda: fit.average("probabilities", data=DATA[:40], by="arm"),
        "pairs": lambda: fit.pairwise("x", "cdf", y[0], values=[0, 1, 2], simultaneous=False),
        "residuals": lambda: fit.residuals(),
        "likelihood ratios": lambda: fit.anova("lr"),
        "parallel slopes": lambda: fit.parallel_slopes(),
        "validate": lambda: fit.validate(2, progress=False),
    }
