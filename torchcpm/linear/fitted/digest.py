"""What stands in for the rows, in a fit that has none."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchcpm.linear.solver.problem import Problem, Shape


@dataclass(frozen=True)
class Digest:
    """Attributes:
    censored, coarse, summaries, facts: What the functions of those names found from the rows.
    covariance, band_covariance: In their stored form; the second only if it differs.
    level_means: If each level stands for a few neighbours, their mean.
    """

    rows: int
    total_weight: float
    parameter_count: float
    censored: dict[str, int]
    coarse: Tensor
    covariance: dict[str, Any] | None
    band_covariance: dict[str, Any] | None = None
    cluster_count: int | None = None
    df: float = float("inf")
    summaries: dict[str, list[Any]] | None = None
    facts: dict[str, str] | None = None
    level_means: Tensor | None = None


def emptied(problem: Problem) -> Problem:
    """The same model and cells, with no rows. Slices would keep their storage alive."""

    def none(values: Any) -> Any:
        return None if values is None else values[..., :0].clone()

    random = problem.random
    if random is not None:
        factors = (f._replace(codes=none(f.codes), columns=none(f.columns)) for f in random.factors)
        random = replace(random, factors=tuple(factors))
    by_row = ("Z", "first", "last", "weights", "offset", "U")
    return replace(
        problem,
        **{name: none(getattr(problem, name)) for name in by_row},
        shapes=tuple(Shape(none(columns), basis) for columns, basis in problem.shapes),
        window=problem.window and (none(problem.first), none(problem.first)),
        random=random,
    )
