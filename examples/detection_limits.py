"""A biomarker measured at three sites with different detection limits.

Exposure is commoner where the limit is high. Putting half the limit in place of each censored
result then biases the effect of exposure; treating the results as censored does not.
"""

import numpy as np
import pandas as pd

import torchcpm

EFFECT = 0.5
LIMITS = np.array([0.3, 1.0, 3.0])
SHARE_EXPOSED = np.array([0.2, 0.5, 0.8])


def study(random: np.random.Generator, n: int = 600) -> pd.DataFrame:
    site = random.integers(0, 3, n)
    exposed = random.random(n) < SHARE_EXPOSED[site]
    level, limit = np.exp(EFFECT * exposed + random.normal(size=n)), LIMITS[site]
    return pd.DataFrame(
        {
            "exposed": exposed,
            "result": [f"<{a}" if y < a else f"{y:.3f}" for y, a in zip(level, limit, strict=True)],
            "substituted": np.where(level < limit, limit / 2, level.round(3)),
        }
    )


def main(replicates: int = 500) -> pd.DataFrame:
    random, rows = np.random.default_rng(0), []
    for _ in range(replicates):
        data = study(random)
        for method, outcome in (("censored", "result"), ("half the limit", "substituted")):
            row = torchcpm.fit_formula(f"{outcome} ~ exposed", data, "probit").coef_table().iloc[0]
            rows.append((method, row["estimate"] - EFFECT, row["lower"] <= EFFECT <= row["upper"]))
    table = pd.DataFrame(rows, columns=["method", "bias", "95% coverage"])
    summary = table.groupby("method").agg(["mean", "sem"])
    print(f"True coefficient {EFFECT}; {replicates} studies.\n{summary.round(3)}")
    return summary


if __name__ == "__main__":
    main()
