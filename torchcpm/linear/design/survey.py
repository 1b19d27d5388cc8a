"""How a survey's rows were sampled: as users describe it, and as a variance needs it."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_cells, as_tensor
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import counted, listed
from torchcpm.io import columns as cols

# Published replicate weights are rounded, so a direction this much weaker than the first is noise.
_RANK_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """A survey's design, for ``survey=``. Each argument is a column's name, or (n,) values.

    Pass the whole sample, and choose rows with ``domain``: a table that was cut down beforehand has
    lost the PSUs in which none of them fell.

    Args:
        weights: Sampling weights. Their scale changes nothing.
        psu: The primary sampling units, numbered within strata. By default each row is one.
        strata: The strata within which the PSUs were drawn.
        population: The number of PSUs in the stratum's population, or one number for all strata.
        domain: True for the rows to fit.
        replicates: Instead of PSUs and strata: R columns, or an (n, R) array, of whole weights.
        replicate_scale: What multiplies the replicates' squared deviations: a number, or (R,).

    Example:
        >>> design = torchcpm.Survey(strata="ethnicity", domain=data["age"] >= 20)
        >>> torchcpm.fit_formula("mercury ~ age", data, survey=design).n < len(data)
        True
    """

    weights: Any = None
    psu: Any = None
    strata: Any = None
    population: Any = None
    domain: Any = None
    replicates: Any = None
    replicate_scale: Any = None

    def __post_init__(self) -> None:
        if (self.replicates is None) != (self.replicate_scale is None):
            raise ValueError(
                "Survey: replicates and replicate_scale go together. For R replicates the scale is "
                "(R - 1) / R for a jackknife, 1 / (R (1 - rho)^2) for Fay's half-samples and "
                "1 / R for a bootstrap. The survey's documentation gives it."
            )
        if self.replicates is not None and self.weights is None:
            raise ValueError(
                "Survey: replicates vary about the sampling weights. Pass weights too."
            )
        others = [k for k in ("psu", "strata", "population") if getattr(self, k) is not None]
        if self.replicates is not None and others:
            raise ValueError(
                f"Survey: replicates already describe the design. Leave out {listed(others)}."
            )

    @property
    def column_names(self) -> list[str]:
        """Those that it reads from a table."""
        single = self.weights, self.psu, self.strata, self.population, self.domain
        return [each for each in single if isinstance(each, str)] + (_names(self.replicates) or [])


class StratifiedPsus(NamedTuple):
    """A design's first stage, for the rows that were fitted.

    Attributes:
        psus: (n,) each row's PSU, among those that hold a fitted row.
        strata: Each of those PSUs' stratum, among those that hold one.
        sampled: How many PSUs each of those strata has in the whole sample.
        unsampled_share: 1 - sampled / population, for each.
        represented: The fitted rows' total weight, as it was given.
    """

    psus: Tensor
    strata: Tensor
    sampled: Tensor
    unsampled_share: Tensor
    represented: float

    def take(self, rows: Tensor) -> "StratifiedPsus":
        return self._replace(psus=self.psus[rows])

    @property
    def df_by_stratum(self) -> Tensor:
        """A stratum that was taken whole adds no variance, and so nothing to its precision."""
        return (self.sampled - 1) * (self.unsampled_share > 0)

    @property
    def df(self) -> float:
        return float(self.df_by_stratum.sum())

    @property
    def factors(self) -> Tensor:
        """What multiplies each stratum's sum of squares."""
        return self.unsampled_share * self.sampled / (self.sampled - 1).clamp(min=1)

    def deviations(self, totals: Tensor) -> Tensor:
        """From the PSUs' totals (..., PSUs), values whose squares add up to their sum's variance.

        The PSUs with no fitted row have a total of zero. Taking off only part of the others' mean
        gives the same sum of squares without listing them.
        """
        sums = totals.new_zeros(*totals.shape[:-1], len(self.sampled))
        sums.index_add_(-1, self.strata, totals)
        present = torch.zeros_like(self.sampled).index_add_(
            0, self.strata, self.sampled.new_ones(len(self.strata))
        )
        part = (1 - (1 - present / self.sampled).sqrt()) / present
        return (totals - (sums * part)[..., self.strata]) * self.factors.sqrt()[self.strata]


class ReplicateWeights(NamedTuple):
    """Attributes:
    ratios: (R, n) each replicate's weights over the fit's, when both have the same total.
    scales: (R,) what multiplies each replicate's squared deviation.
    """

    ratios: Tensor
    scales: Tensor
    df: float
    represented: float

    def take(self, rows: Tensor) -> "ReplicateWeights":
        return self._replace(ratios=self.ratios[:, rows])


SurveyDesign = StratifiedPsus | ReplicateWeights


class SurveyColumns:
    """A survey's values for all the rows that were given.

    Attributes:
        weights: 0 outside the domain, and NaN where the weight or the domain is missing.
        names: The columns that held the weights and the PSUs, as ``Sample.columns`` has them.
    """

    def __init__(self, survey: Survey, data: pd.DataFrame, has_columns: bool) -> None:
        """Without ``has_columns``, ``data`` gives only the rows' number and labels."""
        if not isinstance(survey, Survey):
            raise ValueError(
                f"survey is a {type(survey).__name__}. Pass torchcpm.Survey(weights=..., psu=...)."
            )
        if survey.column_names and not has_columns:
            raise ValueError(
                f"Survey names the column {survey.column_names[0]!r}, but a fit to arrays has no "
                "table. Pass its values, or use a formula."
            )
        cols.require_columns(data, survey.column_names, "data")
        self._survey, self._data = survey, data
        self.weights = self._weights()
        named = {"weights": survey.weights, "cluster": survey.psu, "cluster within": survey.strata}
        self.names = {key: value for key, value in named.items() if isinstance(value, str)}

    def design(self, used: np.ndarray, device: torch.device) -> SurveyDesign:
        """For the rows that are marked as ``used``."""
        if self._survey.replicates is None:
            return self._stratified(used, device)
        return self._replicated(used, device)

    def _column(self, name: str, default: Any) -> pd.Series:
        value = getattr(self._survey, name)
        value = default if value is None else as_pandas(value)
        if name == "population" and isinstance(value, numbers.Real):
            value = np.full(len(self._data), value)
        return cols.as_column(self._data, f"Survey's {name}", value)

    def _weights(self) -> pd.Series:
        ones = np.ones(len(self._data))
        weights = cols.as_numbers(self._column("weights", ones)).astype(float)
        domain = self._column("domain", ones)
        if len(stray := domain[domain.notna() & ~domain.isin([0, 1, False, True])]):
            raise ValueError(
                f"Survey: domain must be true or false, but holds {listed(stray.unique(), 3)}. "
                "Pass a condition, such as data['age'] >= 20."
            )
        inside = domain.astype(object).where(domain.notna(), np.nan).astype(float)
        if not ((inside == 1) & (weights != 0)).any():
            raise ValueError("Survey: no row is in the domain and has a weight. Check both.")
        # A fit counts missing values by their column's name.
        name = domain.name if inside.hasnans and not weights.hasnans else weights.name
        return (weights * inside).mask(inside == 0, 0.0).rename(name)

    def _stratified(self, used: np.ndarray, device: torch.device) -> StratifiedPsus:
        count = len(self._data)
        strata, labels = self._numbered("strata", np.zeros(count), used)
        within = self._numbered("psu", np.arange(count), used)[0]
        known = (strata >= 0) & (within >= 0)
        keys = strata * (within.max() + 1) + within
        first = np.unique(keys[known], return_index=True)[1]
        sampled = np.bincount(strata[known][first], minlength=len(labels))
        _, lead, psus = np.unique(keys[used], return_index=True, return_inverse=True)
        present, psu_strata = np.unique(strata[used][lead], return_inverse=True)
        population = self._population(strata, labels, sampled, present)
        sampled, labels = sampled[present], labels[present]
        self._require_variance(sampled, population, labels, len(lead))
        return StratifiedPsus(
            psus=torch.tensor(psus, device=device),
            strata=torch.tensor(psu_strata, device=device),
            sampled=torch.tensor(sampled.astype(float), device=device),
            unsampled_share=torch.tensor(1 - sampled / population, device=device),
            represented=float(self.weights[used].sum()),
        )

    def _numbered(self, name: str, default: Any, used: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        column = self._column(name, default)
        try:
            codes, labels = pd.factorize(column, sort=True)
        except TypeError:
            codes, labels = pd.factorize(column)
        if missing := int((codes[used] < 0).sum()):
            raise ValueError(
                f"Survey: {name} has {counted(missing, 'missing value')}, so the design of those "
                "rows is unknown. Label them, or leave them out of the domain."
            )
        return codes.astype(np.int64), labels

    def _population(
        self, strata: np.ndarray, labels: pd.Index, sampled: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        """For each stratum that is ``present``; infinite if none was given."""
        if self._survey.population is None:
            return np.full(len(present), np.inf)
        sizes = cols.as_numbers(self._column("population", None)).astype(float).groupby(strata)
        least, greatest = (each[present].to_numpy() for each in (sizes.min(), sizes.max()))
        faults = {
            "is missing or differs between rows": least != greatest,
            "is less than the number of PSUs sampled": least < sampled[present],
        }
        for fault, marks in faults.items():
            if marks.any():
                raise ValueError(
                    f"Survey: population {fault}{self._in(labels[present][marks])}. Give the "
                    "number of PSUs in the stratum's population, not a sampling fraction."
                )
        return least

    def _require_variance(
        self, sampled: np.ndarray, population: np.ndarray, labels: pd.Index, fitted_psus: int
    ) -> None:
        if (lonely := (sampled == 1) & (population > 1)).any():
            raise ValueError(
                f"Survey: there is only one PSU{self._in(labels[lonely])}, which gives no "
                "variance. If the table was cut down, pass all its rows and use domain=. Otherwise "
                "merge that stratum with a similar one, keeping their PSUs' numbers apart; or, if "
                "the PSU was certain to be drawn, use the units within it as PSUs."
            )
        if (sampled == population).all():
            raise ValueError(
                "Survey: every PSU of the population was sampled, so the errors would be zero. "
                "Leave out population, or use the units within the PSUs as PSUs."
            )
        if fitted_psus < 2:
            raise ValueError(
                "Survey: all the rows to fit lie in one PSU, which gives no variance. Widen the "
                "domain."
            )

    def _in(self, labels: pd.Index) -> str:
        if self._survey.strata is None:
            return ""
        return f" in {'stratum' if len(labels) == 1 else 'each of the strata'} {listed(labels)}"

    def _replicated(self, used: np.ndarray, device: torch.device) -> ReplicateWeights:
        every, weights = self._replicates(), self.weights.to_numpy()[used]
        replicates = every[used].T
        if not (np.isfinite(replicates) & (replicates >= 0)).all():
            raise ValueError(
                "Survey: some replicate weights are missing or negative. Write 0 for a row that a "
                "replicate leaves out."
            )
        if len(empty := np.flatnonzero(~replicates.any(1))):
            raise ValueError(
                f"Survey: replicate {listed((empty + 1).tolist())} (counting from 1) has none of "
                "the rows to fit. Widen the domain."
            )
        _require_whole_weights(replicates.mean(0), weights)
        ratios = replicates / replicates.sum(1, keepdims=True) / (weights / weights.sum())
        squares = np.linalg.eigvalsh(ratios @ ratios.T)
        rank = int((squares > _RANK_TOLERANCE**2 * squares[-1]).sum())
        if rank < 2:
            raise ValueError(
                "Survey: the replicates do not differ among the rows to fit, so they give no "
                "variance. Check their columns, or widen the domain."
            )
        return ReplicateWeights(
            ratios=torch.tensor(ratios, device=device),
            scales=self._scales(len(ratios)).to(device),
            df=float(rank - 1),
            represented=float(weights.sum()),
        )

    def _replicates(self) -> np.ndarray:
        """(n, R), for all the rows."""
        given = self._survey.replicates
        if names := _names(given):
            given = self._data[names]
        elif cols.is_table(given):
            cols.shared_index(data=self._data, replicates=given)
        elif (cells := as_cells(given)).ndim == 2:
            given = pd.DataFrame(cells)
        table = cols.as_frame(given, "replicates") if cols.is_table(given) else pd.DataFrame()
        if len(table) != len(self._data) or table.shape[1] < 2:
            raise ValueError(
                f"Survey: replicates needs two or more columns, of {len(self._data):,} rows. Pass "
                "a list of their names, or an (n, R) array."
            )
        return np.column_stack([cols.as_numbers(each).astype(float) for _, each in table.items()])

    def _scales(self, count: int) -> Tensor:
        scales = as_tensor(self._survey.replicate_scale, "replicate_scale").double().reshape(-1)
        sound = scales.isfinite().all() and (scales >= 0).all() and scales.any()
        if len(scales) not in (1, count) or not sound:
            raise ValueError(
                f"Survey: replicate_scale must be a positive number, or one for each of the "
                f"{count} replicates."
            )
        return scales.detach().expand(count).clone()


def relative_weights(weights: Tensor) -> Tensor | None:
    """With a mean of 1, so that no answer depends on their scale; None if they are all equal."""
    return None if (weights == weights[0]).all() else weights / weights.mean()


def _names(replicates: Any) -> list[str] | None:
    if isinstance(replicates, str):
        return [replicates]
    is_list = isinstance(replicates, Sequence | pd.Index)
    return list(replicates) if is_list and all(isinstance(k, str) for k in replicates) else None


def _require_whole_weights(average: np.ndarray, weights: np.ndarray) -> None:
    """The replicates' ``average`` follows the weights, but that of multipliers stays near 1."""
    own, given = average / average.mean() - 1, weights / weights.mean() - 1
    is_flat = own.std() < given.std() / 2 - 1e-6
    # A bootstrap's multipliers are too noisy to be flat.
    is_near_one = abs(average.mean() - 1) < 0.2 < abs(weights.mean() - 1)
    if is_flat or (is_near_one and own @ given < given @ given / 2 - 1e-9):
        raise ValueError(
            "Survey: the replicates look like multipliers, since they do not follow the weights. "
            "Multiply each by the weights."
        )
