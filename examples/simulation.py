"""The simulation study of Li, Tian, Zeng and Shepherd: their Table 1, and Figures 1 and 2.

python examples/simulation.py configs/simulation.yaml
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from matplotlib import pyplot
from tqdm.auto import tqdm

import torchcpm

TRUTH = {"beta1": 1.0, "beta2": -0.5, "A(e^0.5)": 0.5, "median": 1.0, "mean": np.exp(0.5)}
LOG_GRID = np.linspace(-4, 5, 37)
KEYS = ["n", "estimand", "statistic", "log_bound"]


def estimates(X: np.ndarray, y: np.ndarray, log_bound: float | None) -> dict[str, Any]:
    bounds = None if log_bound is None else (np.exp(-log_bound), np.exp(log_bound))
    fit = torchcpm.fit(X, y, link="probit", bounds=bounds)
    result = {"beta1": fit.beta[0].item(), "beta2": fit.beta[1].item()}
    result |= {"beta1 se": fit.se[0].item(), "beta2 se": fit.se[1].item()}
    tables = {"A(e^0.5)": fit.transformation(np.exp(0.5))}
    if bounds is None:
        tables["mean"] = fit.mean([0, 0])
    for name, table in tables.items():
        result |= {name: table["estimate"].item(), f"{name} se": table["se"].item()}
    result["median"] = fit.quantile([0, 0], 0.5, level=None)["estimate"].item()
    # Outside the data the estimate is infinite, so the nearest finite cutpoint stands in.
    cutpoints = fit.head.cutpoints.detach()
    curve = fit.head.transformation(np.exp(LOG_GRID)).detach().clamp(cutpoints[0], cutpoints[-1])
    return {**result, "curve": curve.numpy()}


def simulate(config: dict[str, Any]) -> pd.DataFrame:
    random, rows = np.random.default_rng(config["seed"]), []
    for n in tqdm(np.repeat(config["sizes"], config["replicates"]), unit=" data sets"):
        X = np.c_[random.integers(0, 2, n), random.normal(size=n)]
        y = np.exp(X @ [TRUTH["beta1"], TRUTH["beta2"]] + random.normal(size=n))
        for bound in [None, *config["log_bounds"]]:
            name = "none" if bound is None else f"{bound:g}"
            rows.append({"n": n, "log_bound": name, **estimates(X, y, bound)})
    return pd.DataFrame(rows)


def table_one(results: pd.DataFrame) -> pd.DataFrame:
    """Each statistic with its Monte Carlo error, beside the paper's."""
    rows = []
    for (n, bound), part in results.groupby(["n", "log_bound"], sort=False):
        for name, truth in TRUTH.items():
            error = part[name] - truth
            if error.isna().all():
                continue
            squares = (error - error.mean()) ** 2
            statistics = {
                "bias": (error.mean(), error.sem()),
                "SD": (error.std(), squares.sem() / (2 * error.std())),
                "MSE": ((error**2).mean(), (error**2).sem()),
            }
            if f"{name} se" in part:
                statistics["mean SE"] = part[f"{name} se"].mean(), part[f"{name} se"].sem()
            rows += [(n, name, key, bound, *pair) for key, pair in statistics.items()]
    paper = pd.read_csv(Path(__file__).with_name("paper_table1.csv"), comment="#")
    table = paper.merge(pd.DataFrame(rows, columns=[*KEYS, "ours", "error"]), "outer", KEYS)
    table = table.dropna(subset="ours")
    # The paper's cell has its own Monte Carlo error, from 1,000 replicates, and is rounded.
    replicates = results.groupby(["n", "log_bound"]).size().max()
    rounding = np.where(table["n"] == 5000, 1e-4, 1e-3) / np.sqrt(12)
    spread = np.sqrt(table["error"] ** 2 * (1 + replicates / 1000) + rounding**2)
    return table.assign(distance=(table["ours"] - table["paper"]) / spread)


def markdown(table: pd.DataFrame, bounds: list[str]) -> str:
    names = ["uncensored" if bound == "none" else f"log y within ±{bound}" for bound in bounds]
    lines = [
        "| " + " | ".join(["n", "estimand", "", *names]) + " |",
        "|---" * (3 + len(names)) + "|",
    ]
    ranks = {name: i for i, name in enumerate([*TRUTH, "bias", "SD", "mean SE", "MSE"])}
    ordered = table.sort_values(KEYS[:3], key=lambda c: c if c.name == "n" else c.map(ranks))
    for key, part in ordered.groupby(KEYS[:3], sort=False):
        cells = {
            r.log_bound: f"{r.ours:.4f} ± {r.error:.4f} ({r.paper:g})" for r in part.itertuples()
        }
        lines.append(
            "| " + " | ".join([*map(str, key), *(cells.get(b, "") for b in bounds)]) + " |"
        )
    return "\n".join(lines) + "\n"


def draw_transformation(ax: Any, plain: pd.DataFrame, censored: pd.DataFrame, bound: float) -> None:
    inside = np.abs(LOG_GRID) <= bound
    ax.plot(LOG_GRID, np.stack(plain["curve"]).mean(0), color="0.65", lw=3, label="uncensored")
    ax.plot(LOG_GRID[inside], np.stack(censored["curve"]).mean(0)[inside], "k", label="censored")
    ax.axline((0, 0), slope=1, color="C3", linestyle="--", linewidth=0.8, label="truth")


def draw_beta(ax: Any, plain: pd.DataFrame, censored: pd.DataFrame, bound: float) -> None:
    ax.plot(plain["beta1"], censored["beta1"], "k.", markersize=1.5)
    ax.axvline(plain["beta1"].mean(), color="0.5", linewidth=0.8, label="mean")
    ax.axhline(censored["beta1"].mean(), color="0.5", linewidth=0.8)
    ax.axvline(1, color="C3", linestyle="--", linewidth=0.8, label="truth")
    ax.axhline(1, color="C3", linestyle="--", linewidth=0.8)


def save_figures(results: pd.DataFrame, config: dict[str, Any], folder: Path) -> None:
    groups = results.groupby(["n", "log_bound"])
    figures = {
        "figure1": (draw_transformation, "log y", "Average estimate of A(y)"),
        "figure2": (draw_beta, "β₁ from uncensored data", "β₁ from censored data"),
    }
    for name, (draw, x_label, y_label) in figures.items():
        shape = len(config["log_bounds"]), len(config["sizes"])
        figure, axes = pyplot.subplots(
            *shape, figsize=(9, 8), sharex=True, sharey=True, squeeze=False, layout="constrained"
        )
        for row, bound in zip(axes, config["log_bounds"], strict=True):
            for ax, n in zip(row, config["sizes"], strict=True):
                draw(ax, groups.get_group((n, "none")), groups.get_group((n, f"{bound:g}")), bound)
                ax.set_title(f"n = {n:,}; log y within ±{bound:g}", fontsize=10)
        axes[0, 0].legend()
        figure.supxlabel(x_label)
        figure.supylabel(y_label)
        figure.savefig(folder / f"{name}.png", dpi=90)


def main(config: dict[str, Any]) -> pd.DataFrame:
    folder, results = Path(config["output"]), simulate(config)
    folder.mkdir(parents=True, exist_ok=True)
    table = table_one(results)
    table.to_csv(folder / "table1.csv", index=False)
    (folder / "table1.md").write_text(markdown(table, list(results["log_bound"].unique())), "utf-8")
    save_figures(results, config, folder)
    print(f"Wrote the table and both figures to {folder}. The cells furthest from the paper's:")
    print(table.loc[table["distance"].abs().nlargest(5).index].to_string(index=False))
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    main(yaml.safe_load(parser.parse_args().config.read_text()))
