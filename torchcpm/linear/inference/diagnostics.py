"""Checks of a fit: residuals, and the choice of link."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchcpm.linear.fitted.model import Model
from torchcpm.linear.solver.derivatives import latent_ends
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.mixed.averaging import averaged
from torchcpm.links import LINKS, Link, get_link


def cell_probabilities(model: Model) -> tuple[Tensor, Tensor]:
    """P(Y* < y) and P(Y* > y) for each row, within any window, in the original order."""
    model.require_rows("A residual")
    ends, log_scale = [], model.problem.log_scale(model.gamma)
    for contribution, _ in model.problem.contributions:
        rate = 1.0 if log_scale is None else torch.exp(-log_scale)
        low, high = (end * rate for end in latent_ends(contribution, model.solution.point)[:2])
        no_low, no_high = contribution.open_ends(contribution.first, contribution.last)
        ends.append((low.masked_fill(no_low, -torch.inf), high.masked_fill(no_high, torch.inf)))
    (low, high), link = ends[0], model.link
    both = torch.stack([link.cdf(low), link.sf(high)])
    if (random := model.problem.random) is not None:
        # Only residuals from the population's distribution are uniform under the model.
        spread, log_scale = (
            random.loadings(model.gamma).norm(dim=0),
            model.problem.log_scale(model.gamma),
        )
        spread = spread if log_scale is None else spread / log_scale.exp()
        both = torch.stack([averaged(link.cdf, low, spread), averaged(link.sf, high, spread)])
    for start, stop in ends[1:]:
        # Shares of the window, which may lie far in a tail.
        whole = link.log_cell(start, stop, stop - start)
        parts = [
            link.log_cell(a, b, b - a).masked_fill(a >= b, -torch.inf)
            for a, b in ((start, low), (high, stop))
        ]
        both = (torch.stack(parts) - whole).exp()
    below, above = model.sample.unsorted(both)
    return below, above


def residuals(model: Model) -> pd.Series:
    below, above = cell_probabilities(model)
    return pd.Series((below - above).cpu().numpy(), index=model.sample.index, name="residual")


def compare_links(model: Model, links: str | Link | Sequence[str | Link] | None) -> pd.DataFrame:
    model.require_rows("compare_links()")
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
