"""From estimates and variances to intervals and p-values. Finite ``df`` means Student's t."""

import math
import numbers
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc, fdtrc, ndtr, stdtr, stdtrit
from torch import Tensor

from torchcpm.links import Link, link_key

# What a coefficient means, and the name and sign of the ratio that it is the log of.
MEANINGS = {
    "logit": ("exp(estimate) is the odds ratio of a larger outcome", "odds ratio", 1),
    "cloglog": ("exp(-estimate) is the hazard ratio", "hazard ratio", -1),
    "loglog": ("exp(estimate) is the ratio of reverse-time hazards", "reverse HR", 1),
    "probit": ("It is the shift in A(Y), in standard deviations of its normal error", None, 0),
}
# With more degrees of freedom, t differs from the normal by less than a simulation can tell.
_NEARLY_NORMAL = 1000


def meaning_of(link: Link) -> tuple[str, str | None, int]:
    return MEANINGS.get(link_key(link), ("It shifts A(Y)", None, 0))


def critical_value(level: float, df: float = math.inf) -> float:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level is {level!r}. Use a fraction such as 0.95.")
    upper = (1 + level) / 2
    return NormalDist().inv_cdf(upper) if df == math.inf else float(stdtrit(df, upper))


def symmetric_interval(
    estimate: Tensor, variance: Tensor, level: float, df: float = math.inf
) -> dict[str, Tensor]:
    se = variance.clamp(min=0).sqrt()
    reach = critical_value(level, df) * se
    return {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}


def probability_interval(
    estimate: Tensor, variance: Tensor, level: float, df: float
) -> dict[str, Tensor]:
    """Symmetric in the log odds, so that it stays within 0 and 1."""
    se, odds = variance.clamp(min=0).sqrt(), estimate.logit(1e-16)
    reach = critical_value(level, df) * se / (odds.sigmoid() * (-odds).sigmoid())
    lower, upper = (odds - reach).sigmoid(), (odds + reach).sigmoid()
    return {
        "estimate": estimate,
        "se": se,
        "lower": lower.minimum(estimate),
        "upper": upper.maximum(estimate),
    }


def two_sided_p(z: Tensor, df: float = math.inf) -> Tensor:
    below = -z.abs().cpu().numpy()
    return z.new_tensor(2 * (ndtr(below) if df == math.inf else stdtr(df, below)))


def sidak(p: np.ndarray, tests: float | np.ndarray) -> np.ndarray:
    """The chance of a p-value as small among so many independent tests."""
    return np.asarray(-np.expm1(tests * np.log1p(-p.clip(max=1 - 1e-16))))


def p_text(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.4f}"


def joint_p(chi2: float, count: int, df: float = math.inf) -> float:
    """Of a Wald statistic for ``count`` constraints; with finite ``df``, Hotelling's F."""
    if df == math.inf:
        return float(chdtrc(count, chi2))
    left = df - count + 1
    return float(fdtrc(count, left, chi2 * left / (count * df))) if left > 0 else math.nan


def wald_table(
    names: list[str], estimate: Tensor, variance: Tensor, level: float, df: float = math.inf
) -> pd.DataFrame:
    parts = symmetric_interval(estimate, variance, level, df)
    parts["z"] = estimate / parts["se"]
    parts["p"] = two_sided_p(parts["z"], df)
    columns = {k: parts[k].cpu().numpy() for k in ("estimate", "se", "z", "p", "lower", "upper")}
    return pd.DataFrame(columns, index=pd.Index(names, name="name"))


def as_ratios(shifts: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Shifts of A as the link's ratios, if it has any, with the name of that ``measure``."""
    _, measure, sign = meaning_of(link)
    table, limits = shifts.assign(measure=measure or "shift"), ["lower", "upper"]
    if sign:
        logs = sign * shifts[["estimate", *limits[::sign]]].to_numpy()
        table[["estimate", *limits]] = np.exp(logs.clip(max=700))
    return table


def studentised(errors: Tensor, df: float, generator: torch.Generator) -> Tensor:
    """Simulated normal errors (..., draws), each over a simulated standard error."""
    if df > _NEARLY_NORMAL:
        return errors
    squares = torch.randn(int(df), errors.shape[-1], generator=generator, device=generator.device)
    return errors / squares.square().mean(0).sqrt()


def simulated_quantile(draws: Tensor, level: float) -> Tensor:
    """Along the last dimension."""
    count = draws.shape[-1]
    return draws.sort(-1).values[..., min(count - 1, int(level * (count + 1)))]
