"""A penalised path's coefficients and held-out scores, against lambda."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from torchcpm.linear import PathFit
from torchcpm.plots.drawing import axes, plain


def path_coefficients(
    path: PathFit, named: int = 8, *, standardised: bool = True, ax: Axes | None = None
) -> Axes:
    """A line for each column that enters. The first ``named`` to do so are in the legend.

    ``standardised`` multiplies each coefficient by its column's standard deviation.

    Example:
        >>> from torchcpm import plots
        >>> path = torchcpm.fit_path("mercury ~ age + sex", data[:300], lambdas=2, folds=None)
        >>> plots.path_coefficients(path).get_ylabel()
        'Standardised coefficient'
    """
    beta = path.beta * path._model.trace.spread if standardised else path.beta
    values, lambdas = beta.cpu().numpy(), path.lambdas.cpu().numpy()
    entered = np.flatnonzero(values.any(0))
    entry = (values[:, entered] != 0).argmax(0)
    order = entered[np.lexsort([-np.abs(values[entry, entered]), entry])]
    ax, marker = axes(ax), "o" if len(lambdas) == 1 else None
    if len(order) > named:
        ax.plot(lambdas, values[:, order[named:]], color="0.8", linewidth=0.6, marker=marker)
    lines = [ax.plot(lambdas, values[:, column], marker=marker)[0] for column in order[:named]]
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_ylabel("Standardised coefficient" if standardised else "Coefficient")
    _lambda_axis(ax, path)
    if lines:
        names = [plain(path.names[column]) for column in order[:named]]
        ax.legend(lines, names, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def path_scores(path: PathFit, *, ax: Axes | None = None) -> Axes:
    """The cross-validated score with one standard error each way, and the two chosen lambdas.

    Example:
        >>> from torchcpm import plots
        >>> path = torchcpm.fit_path("mercury ~ age + sex", data[:300], lambdas=[0.2, 0.1])
        >>> plots.path_scores(path).get_ylabel()
        'Held-out negative log-likelihood'
    """
    if path.score is None:
        raise ValueError("The path was not cross-validated, so it has no scores. Pass folds=5.")
    table, ax = path.table(), axes(ax)
    lambdas, score, se = (table[name].to_numpy() for name in ("lambda", "score", "score_se"))
    (line,) = ax.plot(lambdas, score, marker=".", markersize=3)
    ax.fill_between(lambdas, score - se, score + se, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylabel("Held-out negative log-likelihood")
    _lambda_axis(ax, path)
    ax.legend()
    return ax


def _lambda_axis(ax: Axes, path: PathFit) -> None:
    """Lambda falls from left to right, so that columns enter in reading order."""
    table = path.table()
    lambdas = table["lambda"].to_numpy()
    if lambdas[-1] > 0:
        ax.set_xscale("log")
        span = lambdas[0] / lambdas[-1]
        marks = (1,) if span > 200 else (1, 2, 5) if span > 5 else range(1, 10)
        ax.xaxis.set_major_locator(LogLocator(subs=marks))
        ax.xaxis.set_minor_formatter(NullFormatter())
    elif len(lambdas) > 1:
        ax.set_xscale("symlog", linthresh=lambdas[-2])
        ax.set_xlim(0, 1.1 * lambdas[0])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("\N{GREEK SMALL LETTER LAMDA}")
    chosen = ("one standard error", path.one_se_lambda, ":"), ("best", path.best_lambda, "--")
    for name, value, style in chosen:
        if value is not None:
            count = table["nonzero"][lambdas == value].item()
            label = f"{name}: {count:,} selected"
            ax.axvline(value, color="0.3", linestyle=style, linewidth=1, label=label)
