"""Score DeepCPMRegressor, with its defaults, beside NGBoost on standard regression splits.

    python benchmarks/accuracy.py FOLDER [--sets yacht concrete] [--splits 5]

For each set the folder holds NAME.csv, whose last column is the outcome, and NAME.splits, whose
line s lists the zero-based test rows of split s.
"""

import argparse
import importlib.metadata
import importlib.util
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

from torchcpm.sklearn import DeepCPMRegressor

Scores = dict[str, float]


def score_torchcpm(train: np.ndarray, test: np.ndarray) -> Scores:
    started = time.perf_counter()
    model = DeepCPMRegressor(random_state=0).fit(train[:, :-1], train[:, -1])
    seconds = time.perf_counter() - started
    dist, y = model.predict_distribution(test[:, :-1]), torch.from_numpy(test[:, -1])
    covered = (dist.icdf(0.05) <= y) & (y <= dist.icdf(0.95))
    return {
        "NLL": -dist.log_prob(y).mean().item(),
        "CRPS": dist.crps(y).mean().item(),
        "90% coverage": covered.double().mean().item(),
        "fit seconds": seconds,
    }


def score_ngboost(train: np.ndarray, test: np.ndarray) -> Scores:
    """A normal NGBoost; a fifth of the training rows choose the rounds, then it is refitted."""
    from ngboost import NGBRegressor

    def boost(rounds: int) -> NGBRegressor:
        rate = 0.1 if len(train) > 20_000 else 0.01
        return NGBRegressor(n_estimators=rounds, learning_rate=rate, verbose=False, random_state=0)

    started = time.perf_counter()
    held, kept = np.split(np.random.default_rng(0).permutation(train), [len(train) // 5])
    trial = boost(2000).fit(
        kept[:, :-1], kept[:, -1], held[:, :-1], held[:, -1], early_stopping_rounds=50
    )
    model = boost(trial.best_val_loss_itr + 1).fit(train[:, :-1], train[:, -1])
    seconds = time.perf_counter() - started
    parameters = model.pred_dist(test[:, :-1]).params
    scale = parameters["scale"]
    z = (test[:, -1] - parameters["loc"]) / scale
    return {
        "NLL": np.mean(np.log(scale) - norm.logpdf(z)),
        "CRPS": np.mean(scale * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)),
        "90% coverage": np.mean(np.abs(z) <= norm.ppf(0.95)),
        "fit seconds": seconds,
    }


MODELS = {"torchcpm": score_torchcpm, "ngboost": score_ngboost}


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    groups = results.groupby(["set", "model"], sort=False)
    table = groups["split"].agg(lambda splits: f"{splits.min()}-{splits.max()}").to_frame("splits")
    for name in ("NLL", "CRPS", "90% coverage"):
        table[name] = groups[name].agg(lambda values: f"{values.mean():.3f} ± {values.sem():.3f}")
    table["fit seconds"] = groups["fit seconds"].mean().round()
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", help="default: all in the folder")
    parser.add_argument("--splits", type=int, help="use only the first so many")
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--output", type=Path, help="write each split's scores to this CSV file")
    options = parser.parse_args()
    names = options.sets or sorted(path.stem for path in options.folder.glob("*.splits"))
    if not names:
        parser.error(f"{options.folder} holds no .splits file")
    models = [name for name in options.models if importlib.util.find_spec(name)]
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in models))
    results = []
    for name in names:
        rows = pd.read_csv(options.folder / f"{name}.csv").to_numpy(dtype=float)
        lines = (options.folder / f"{name}.splits").read_text().splitlines()
        for split, line in enumerate(lines[: options.splits]):
            test = np.array(line.replace(",", " ").split(), dtype=int)
            for model in models:
                scores = MODELS[model](np.delete(rows, test, axis=0), rows[test])
                results.append({"set": name, "model": model, "split": split, **scores})
                print(name, split, model, *(f"{k} {v:.3f}" for k, v in scores.items()), flush=True)
            if options.output:
                pd.DataFrame(results).to_csv(options.output, index=False)
    print(summarise(pd.DataFrame(results)).to_string())


if __name__ == "__main__":
    main()
