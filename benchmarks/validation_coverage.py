"""How often validate's intervals hold a fit's performance on 20,000 new rows.

python benchmarks/validation_coverage.py [--studies 400]
"""

import argparse

import numpy as np
import pandas as pd

import torchcpm

BETA = np.array([1, -0.5, 0, 0, 0])
CUTPOINTS = [-1.5, -0.5, 0.5, 1.5]
OPTIONS = {"at": 2, "progress": False}


def draw(random: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    X = random.normal(size=(rows, len(BETA)))
    return X, np.digitize(X @ BETA + random.logistic(size=rows), CUTPOINTS)


def main(studies: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    population, outcomes = draw(random, 20_000)
    held = []
    for _ in range(studies):
        fit, (X, y) = torchcpm.fit(*draw(random, 300)), draw(random, 300)
        truth = fit.validate(2, data=population, y=outcomes, **OPTIONS)["estimate"]
        tables = {
            "corrected": fit.validate(100, **OPTIONS),
            "outside": fit.validate(100, data=X, y=y, **OPTIONS),
        }
        held.append(pd.DataFrame({k: truth.between(t.lower, t.upper) for k, t in tables.items()}))
    return sum(held) / studies


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    print(main(parser.parse_args().studies))
