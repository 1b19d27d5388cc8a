"""Rubin's rules for one estimate, and the D1 test for several. Imputations run along axis 0."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import fdtrc, stdtr, stdtrit
from torch import Tensor

from torchcpm.links import Link, Logit

# SciPy's t and F need finite degrees of freedom.
_MOST_DF = 1e10


class Pooled(NamedTuple):
    """``missing`` is the share of the variance that is due to the missing values."""

    value: Tensor
    variance: Tensor
    df: Tensor
    missing: Tensor

    @classmethod
    def of(cls, values: Tensor, variances: Tensor, complete_df: float) -> "Pooled":
        count = len(values)
        between = (1 + 1 / count) * values.var(0)
        variance = variances.mean(0) + between
        missing = (between / variance).nan_to_num(0)
        df = within_complete_df((count - 1) / missing**2, 1 - missing, complete_df)
        return cls(values.mean(0), variance, df, missing)

    def margin(self, tail: np.ndarray | float) -> Tensor:
        """How far a limit is from the value, if the chance of lying beyond it is ``tail``."""
        return -self.variance.sqrt() * self.df.new_tensor(stdtrit(self._finite_df, tail))

    @property
    def p(self) -> Tensor:
        """Two-sided, against zero."""
        size = self.value.abs() / self.variance.sqrt().clamp(min=1e-300)
        return self.df.new_tensor(2 * stdtr(self._finite_df, -size.cpu().numpy()))

    @property
    def _finite_df(self) -> np.ndarray:
        return self.df.clamp(1, _MOST_DF).cpu().numpy()


def within_complete_df(df: Tensor, observed_share: Tensor, complete_df: float) -> Tensor:
    """Barnard and Rubin's degrees of freedom, which never exceed those of one fit."""
    if complete_df == math.inf:
        return df
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * observed_share
    return 1 / (1 / df + 1 / observed)


class JointTest(NamedTuple):
    """``chi2`` is ``df`` times Li, Raghunathan and Rubin's D1."""

    chi2: float
    df: int
    p: float = math.nan
    denominator_df: float = math.nan
    F: float = math.nan

    @classmethod
    def of(cls, values: Tensor, covariances: Tensor, complete_df: float) -> "JointTest":
        """That k quantities are zero, from their values (m, k) and covariances (m, k, k)."""
        count, size = values.shape
        root, failed = torch.linalg.cholesky_ex(covariances.mean(0))
        if failed or size > complete_df:
            return cls(math.nan, size)
        standardised = torch.linalg.solve_triangular(root, values.T, upper=False)
        # The average relative increase in variance that the missing values cause.
        increase = (1 + 1 / count) * standardised.var(1).mean()
        chi2 = float(standardised.mean(1).square().sum() / (1 + increase))
        t = size * (count - 1)
        if t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            df = t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
        # A covariance with few degrees of freedom needs Hotelling's adjustment, as in one fit.
        df = within_complete_df(df, 1 / (1 + increase), complete_df - size + 1)
        F = chi2 / size * (1 - (size - 1) / complete_df)
        p = float(fdtrc(size, min(float(df), _MOST_DF), F))
        return cls(chi2=chi2, df=size, p=p, denominator_df=float(df), F=F)


class Scale(NamedTuple):
    """An increasing map to the scale on which an interval is made. No effect is 0 on it.

    Attributes:
        slope: That of ``inverse``.
        ends: The least and the greatest value that the quantity can have.
    """

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    ends: tuple[float, float]

    @classmethod
    def plain(cls, least: float = -math.inf, greatest: float = math.inf) -> "Scale":
        return cls(torch.clone, torch.clone, torch.ones_like, (least, greatest))

    @classmethod
    def log(cls) -> "Scale":
        return cls(torch.log, torch.exp, torch.exp, (0, math.inf))

    @classmethod
    def log_odds(cls) -> "Scale":
        return cls.of_cdf(Logit())

    @classmethod
    def of_cdf(cls, link: Link) -> "Scale":
        return cls(
            forward=lambda p: _index(link, p.log(), torch.log1p(-p)),
            inverse=link.cdf,
            slope=lambda z: link.log_pdf(z).exp(),
            ends=(0, 1),
        )

    @classmethod
    def of_exceedance(cls, link: Link) -> "Scale":
        return cls(
            forward=lambda p: -_index(link, torch.log1p(-p), p.log()),
            inverse=lambda z: link.sf(-z),
            slope=lambda z: link.log_pdf(-z).exp(),
            ends=(0, 1),
        )


def _index(link: Link, log_below: Tensor, log_above: Tensor) -> Tensor:
    index = link.from_log_tails(log_below, log_above).masked_fill(log_below.isnan(), torch.nan)
    return index.masked_fill(log_below.isinf(), -torch.inf).masked_fill(
        log_above.isinf(), torch.inf
    )
