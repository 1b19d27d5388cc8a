"""The analysis in section 4 of the paper, on blood mercury in NHANES 2017-2018.

It ignores the survey's weights and design, so it describes the participants, not the country.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import torchcpm
from torchcpm import plots

FORMULA = "mercury ~ rcs(age, 4) + sex + ethnicity + income_ratio"
# Results under the detection limit are recorded as 0.2. Model 1 takes that at face value.
BOUNDS = {"Model 1": None, "Model 2": (0.2, 20), "Model 3": (0.3, 6)}
THRESHOLD = 5.8


def with_interval(row: pd.Series, digits: int = 2) -> str:
    estimate, lower, upper = (f"{row[k]:.{digits}f}" for k in ("estimate", "lower", "upper"))
    return f"{estimate} ({lower} to {upper})"


def findings(fit: torchcpm.Fit) -> dict[str, str]:
    female, male = (fit.typical_rows(sex=sex) for sex in ("female", "male"))
    censored = fit.n_censored["left"] + fit.n_censored["right"]
    mean = "not identified" if censored else with_interval(fit.mean(female).iloc[0])
    bend = fit.anova("lr").loc["rcs(age, 4) nonlinear", "chi2"]
    return {
        "rows censored": f"{censored / fit.n:.1%}",
        "odds ratio, male": with_interval(np.exp(fit.coef_table().loc["sex[T.male]"])),
        "age non-linear, chi2 on 2 df": f"{bend:.0f}",
        "median, female": with_interval(fit.quantile(female).iloc[0]),
        "median, male - female": with_interval(fit.contrast(male, female, "quantile").iloc[0], 3),
        "mean, female": mean,
        "trimmed mean, female": with_interval(fit.trimmed_mean(female).iloc[0]) if censored else "",
        f"P(> {THRESHOLD}), female": with_interval(fit.exceedance(female, THRESHOLD).iloc[0], 4),
    }


def drifting(data: pd.DataFrame, degree: int) -> torchcpm.Fit:
    """Model 2, with the effects that fail the test of parallel slopes free to change along y."""
    return torchcpm.fit_formula(
        FORMULA,
        data,
        bounds=BOUNDS["Model 2"],
        varying="rcs(age, 4) + ethnicity + income_ratio" if degree else None,
        varying_df=max(degree, 1),
        max_levels=20,
    )


def model_that_fits(data: pd.DataFrame) -> torchcpm.Fit:
    """Raise the degree until one more adds nothing."""
    fit = drifting(data, 0)
    for degree in range(1, 6):
        larger = drifting(data, degree)
        chi2, df, p = larger.lr_test(fit)
        print(f"Degree {degree} against {degree - 1}: chi2 {chi2:.1f} on {df:.0f} df, p {p:.2g}")
        if p > 0.05:
            break
        fit = larger
    return fit


def main(folder: Path = Path("runs/mercury")) -> pd.DataFrame:
    data = torchcpm.load_nhanes()
    fits = {name: torchcpm.fit_formula(FORMULA, data, bounds=b) for name, b in BOUNDS.items()}
    table = pd.DataFrame({name: findings(fit) for name, fit in fits.items()})
    fit = fits["Model 2"]
    print(fit.summary(), table.to_string(), fit.compare_links(), fit.parallel_slopes(), sep="\n\n")
    wider = model_that_fits(data)
    print(wider.parallel_slopes(), wider.varying_effect("income_ratio").round(3), sep="\n\n")

    folder.mkdir(parents=True, exist_ok=True)
    figure, (a, b, c) = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    a.hist(data["mercury"], bins=np.arange(0.05, 8, 0.2), color="0.5")
    a.set(xlabel="Blood mercury (µg/L), up to 8", ylabel="Participants")
    plots.effect(fit, "age", "median", by="ethnicity", ax=b).get_legend().remove()
    plots.effect(fit, "age", "exceedance", THRESHOLD, by="ethnicity", ax=c)
    figure.legend(c.lines, sorted(data["ethnicity"].unique()), loc="outside right center")
    c.get_legend().remove()
    figure.savefig(folder / "mercury.png", dpi=100)

    figure, axes = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")
    plots.effect(fits["Model 1"], "age", "mean", ax=axes[0, 0]).set_title("Model 1")
    plots.transformation(fit, ax=axes[0, 1]).set(xscale="log", title="Model 2")
    ages = fit.typical_rows(age=[10, 60])
    plots.cdf(fit, ages, ["10 years", "60 years"], ax=axes[1, 0]).set(xscale="log", title="Model 2")
    plots.residual_qq(fit, ax=axes[1, 1]).set_title("Model 2")
    figure.savefig(folder / "mercury-checks.png", dpi=90)

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for name, ax in zip(["income_ratio", fit.names[4]], axes, strict=True):
        plots.varying_effect(wider, name, ax=ax).set(
            xscale="log", ylabel="Log odds ratio", title=name
        )
        ax.axhline(fit.coef_table().loc[name, "estimate"], color="C1")
    figure.savefig(folder / "mercury-effects.png", dpi=90)
    print(f"\nWrote three figures to {folder}.")
    return table


if __name__ == "__main__":
    main()
