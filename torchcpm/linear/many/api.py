"""The entry point for many fits, and what it warns of."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchcpm.backend import spans
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.api import choose_device
from torchcpm.linear.design.survey import Survey
from torchcpm.linear.estimation.cautions import ConvergenceWarning
from torchcpm.linear.many.fitting import Fitter
from torchcpm.linear.many.reading import from_formula, from_matrices
from torchcpm.linear.many.result import ManyFits
from torchcpm.linear.uncertainty.kinds import FEW_CLUSTERS
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, as_tolerance


def fit_many(
    X: Any,
    Y: Any,
    link: str | Link = "logit",
    bounds: Any = None,
    weights: Any = None,
    offset: Any = None,
    cluster: Any = None,
    device: torch.device | str | None = None,
    *,
    data: Any = None,
    candidates: Any = None,
    survey: Survey | None = None,
    robust: bool = False,
    tie_tolerance: float = TIE_TOLERANCE,
    progress: bool = False,
    context: Mapping[str, Any] | None = None,
) -> ManyFits:
    """Make m fits together. Each answer is :func:`fit`'s on the rows that it has.

    Args:
        X: (n, p) predictors that the fits share, or a formula's right-hand side such as
            ``"age + sex"``; or (m, n, p), a design for each fit.
        Y: (n, m) array, table or ``Censored``, with NaN for a missing value; or with ``data``,
            the names of its outcome columns. Where the fits' predictors differ, it may be (n,).
        bounds: (L, U). Each is None, one number, (m,) limits with NaN for none, or a mapping
            from outcomes' names to limits.
        data: The table that a formula reads. The other arguments are :func:`fit_formula`'s.
        candidates: (n, m) array or table, or names in ``data``: each is fitted by itself, adjusted
            for X, and its coefficient comes first. Pass (m, n, q) if each has q columns.

    Example:
        >>> many = torchcpm.fit_many("age + sex", ["mercury", "bmi"], data=data)
        >>> many.coef_table()[["outcome", "name"]].iloc[-1].tolist()
        ['bmi', 'sex[T.male]']
        >>> torchcpm.fit_many("sex", "mercury", data=data, candidates=["age"]).names
        ['candidate', 'sex[T.male]']
    """
    if isinstance(X, str) == (data is None):
        raise ValueError("Pass X as a matrix alone, or as terms such as 'age + sex' with data=.")
    given = {"weights": weights, "offset": offset, "cluster": cluster}
    given = {name: value for name, value in given.items() if value is not None}
    device = choose_device(device, X, Y, candidates)
    if data is None:
        study = from_matrices(X, Y, candidates, given, survey, device)
    else:
        functions = dict(context or {})
        study = from_formula(X, Y, candidates, data, given, survey, functions, device, robust)
    fits = Fitter(study, bounds, get_link(link), as_tolerance(tie_tolerance), robust)
    labels = study.labels
    with tqdm(total=len(labels), desc="Fitting", unit=" fits", disable=not progress) as bar:
        for block in spans(len(labels), fits.batch_size):
            with torch.inference_mode():
                unsettled = fits.together(block)
            for number in unsettled:
                fits.alone(number)
            bar.update(block.stop - block.start)
    status = pd.Series(fits.status, labels, name="status")
    _warn_of_faults(fits, status)
    return ManyFits(
        names=fits.names,
        terms=fits.terms,
        status=status,
        estimates=(fits.beta, fits.cov, fits.loglik, fits.n),
        n_dropped=fits.rows.dropped,
        df=fits.df,
        cluster_counts=fits.cluster_counts,
    )


def _warn_of_faults(fits: Fitter, status: pd.Series) -> None:
    labels, noun = status.index, str(status.index.name)

    def marked(marks: Tensor) -> str:
        own = labels[marks.cpu().numpy()]
        return f"{counted(len(own), noun)} ({listed(own, 3)})"

    if fits.cautions:
        names = listed((labels[i] for i in fits.cautions), 5)
        warn(f"The fits of {names} gave warnings. The first: {next(iter(fits.cautions.values()))}")
    if len(failed := status[status != "ok"]):
        warn(
            f"{len(failed):,} of {len(status):,} {noun}s have no fit, so their numbers are NaN: "
            f"{listed(failed.index, 5)}. The result's status says why.",
            ConvergenceWarning,
        )
    fitted = fits.loglik.isfinite()
    if fits.own is not None and (incomplete := fits.incomplete & fitted).any():
        warn(
            f"{fits.own.argument} has missing values, so some rows are left out of the fits of "
            f"{marked(incomplete)}. The result's n counts the rest."
        )
    units, p = fits.sandwiches.units, len(fits.names)
    if fits.rows.clusters is not None and units.size < FEW_CLUSTERS:
        warn(f"cluster: {units.size} clusters are too few, so the errors will be too small.")
    elif (thin := fits.thin & fitted[:, None]).any():
        names = listed(fits.names[i] for i in thin.any(0).nonzero()[:, 0].tolist())
        other = "rely on model-based errors" if fits.rows.survey is None else "widen the domain"
        warn(
            f"Too few {fits.sandwiches.unit_name} inform {names}, in {marked(thin.any(1))}. Those "
            "robust errors will be too small, and their tests too liberal. Merge rare categories, "
            f"tame outliers, or {other}."
        )
    if (short := fits.df < p).any():
        warn(
            f"survey: the design has fewer degrees of freedom than the {p} coefficients, in "
            f"{marked(short)}. Each has its interval, but no test can take more than df together."
        )
