"""Checks of a fit: residuals, the choice of link, and parallel slopes."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.fitted.covariance import Groups
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.hypotheses import chi_square_table, quadratic_form
from torchcpm.linear.solver.information import all_derivatives
from torchcpm.linear.solver.maximise import solve
from torchcpm.links import LINKS, Link, get_link


def cell_probabilities(model: Model) -> tuple[Tensor, Tensor]:
    """P(Y* < y) and P(Y* > y) for each row, in the original order."""
    low, high = model.problem.all_rows.at_ends(model.cutpoints.padded())
    eta = model.problem.eta(model.gamma)
    both = torch.stack([model.link.cdf(low - eta), model.link.sf(high - eta)])
    below, above = model.sample.unsorted(both)
    return below, above


def residuals(model: Model) -> pd.Series:
    below, above = cell_probabilities(model)
    return pd.Series((below - above).cpu().numpy(), index=model.sample.index, name="residual")


def compare_links(model: Model, links: str | Link | Sequence[str | Link] | None) -> pd.DataFrame:
    links = [links] if isinstance(links, str | Link) else links
    chosen = [get_link(link) for link in (LINKS if links is None else links)]
    solutions = [solve(replace(model.candidates, link=link)) for link in chosen]
    table = pd.DataFrame(
        {"loglik": [each.loglik for each in solutions]},
        index=pd.Index([link.name for link in chosen], name="link"),
    )
    table["difference"] = table["loglik"] - table["loglik"].max()
    table["converged"] = [each.converged for each in solutions]
    return table.sort_values("loglik", ascending=False)


def parallel_slopes(model: Model) -> pd.DataFrame:
    """A score test of beta(y) = beta + theta * F(y), where F is the marginal CDF.

    The scores' variance is estimated from the rows, or from the clusters if there are any.
    """
    problem, covariance = model.problem, model.covariance
    if covariance is None or model.ridge or problem.cells < 3 or not len(model.beta):
        raise ValueError(
            "parallel_slopes needs a converged fit with a predictor, three or more levels, and "
            "no ridge."
        )
    rank = problem.marginal_cdf() - 0.5
    rank_low, rank_high = problem.all_rows.at_ends(pad(rank, (1, 1)))
    d, weights = all_derivatives(problem, model.solution.point), problem.weights
    X = model.scaling.column_directions() @ problem.Z / model.scaling.spread[:, None]
    weighted = X if weights is None else X * weights
    # The information between theta and each end of a row, then the cutpoints and gamma.
    across = d.coupling * (rank_high - rank_low)
    with_low, with_high = d.excess_low * rank_low - across, d.excess_high * rank_high + across
    with_cutpoints = problem.to_cutpoints(weighted * with_low, weighted * with_high)
    with_gamma = (weighted * (d.excess_low * rank_low + d.excess_high * rank_high)) @ problem.Z.T
    # Remove from theta's score what the fitted parameters explain.
    by_gamma = (with_gamma - with_cutpoints @ covariance.drift.T) @ model.inverse_schur
    by_cutpoint = by_gamma @ covariance.drift - covariance.system.solve(with_cutpoints)
    at_low, at_high = problem.all_rows.at_ends(pad(by_cutpoint, (1, 1)))
    eta_part = by_gamma @ problem.Z
    scores = d.push_low * (X * rank_low + at_low - eta_part)
    scores -= d.push_high * (X * rank_high + at_high - eta_part)
    total = (scores if weights is None else scores * weights).sum(1)
    groups = Groups(problem, model.sample.clusters)
    by_group = groups.total(scores * groups.multiplier)
    variance = by_group @ by_group.T
    sets = {term.name: term.columns for term in model.design.terms}
    sets["TOTAL"] = list(range(len(total)))
    tests = {
        name: (quadratic_form(model, total[i], variance[i][:, i]), len(i))
        for name, i in sets.items()
    }
    return chi_square_table(model, tests)
