"""What random effects add to new rows: a shift for a known group, and a spread for the rest."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear.design.whitening import require_finite_columns
from torchcpm.linear.fitted.groupings import Grouping
from torchcpm.linear.fitted.model import Model

KINDS = ("population", "typical", "group")
Columns = dict[str, Tensor]


def random_columns(
    model: Model, new: Any, arrays: Mapping[str, Any], rows: int, name: str
) -> Columns:
    """Each (n, ...): a ``variance`` to average over, or a ``shift``, and their slopes in gamma."""
    kind = arrays.get("random", "group" if "groups" in arrays else "population")
    if kind not in KINDS or ("groups" in arrays and kind != "group"):
        raise ValueError(f"random is {kind!r}. Use {listed(KINDS)}; groups= needs 'group'.")
    if kind == "typical":
        return {}
    if kind == "group":
        model.require_rows("random='group'", "Predict for the population or a typical group.")
    columns = [_columns(each, new, rows, name) for each in model.groupings]
    codes = [torch.full((rows,), -1, device=model.device) for _ in columns]
    if kind == "group":
        codes = [_codes(each, new, arrays.get("groups"), rows, name) for each in model.groupings]
    found = spread_of(model, [own * (code < 0) for own, code in zip(columns, codes, strict=True)])
    if kind == "group":
        known = [own * (code >= 0) for own, code in zip(columns, codes, strict=True)]
        found |= shift_of(model, known, [code.clamp(min=0) for code in codes])
    return found


def spread_of(model: Model, columns: list[Tensor]) -> Columns:
    assert model.problem.random is not None
    loadings = model.problem.random.loadings(model.gamma, columns)
    slope = 2 * _by_entry(model, columns, loadings)
    return {"variance": loadings.square().sum(0)[:, None], "variance slope": slope}


def shift_of(model: Model, columns: list[Tensor], codes: list[Tensor]) -> Columns:
    """The slope goes on to the auxiliary errors of ``MixedCovariance``."""
    random, posterior = model.problem.random, model.posterior
    assert random is not None
    loadings, places = random.loadings(model.gamma, columns), random.places(codes)
    xi = posterior.mode[places]
    slope = (loadings[..., None] * posterior.slopes[places]).sum(0)
    slope[:, len(model.names) : -1] += _by_entry(model, columns, xi)
    own, shared, unit = posterior.curvature.whitened(loadings, places)
    error = torch.cat([own, shared], 1).norm(dim=1, keepdim=True)
    return {
        "shift": (loadings * xi).sum(0)[:, None],
        "shift slope": torch.cat([slope, pad(error, (0, 1))], 1),
        "own error": own,
        "shared error": shared,
        "lead": codes[0][:, None],
        "unit": unit[:, None],
    }


def correlated(a: Columns, b: Columns) -> Columns:
    """b, with the error of its groups' effects split into what it shares with a's, and the rest."""
    if "shift" not in a or "shift" not in b:
        return b
    joint = (a["own error"] * b["own error"] * (a["lead"] == b["lead"])).sum(1)
    joint += (a["shared error"] * b["shared error"] * (a["unit"] == b["unit"])).sum(1)
    common = (joint / a["shift slope"][:, -2]).nan_to_num(0, 0, 0)
    rest = (b["shift slope"][:, -2].square() - common.square()).clamp(min=0).sqrt()
    slope = torch.cat([b["shift slope"][:, :-2], common[:, None], rest[:, None]], 1)
    return {**b, "shift slope": slope}


def _by_entry(model: Model, columns: list[Tensor], values: Tensor) -> Tensor:
    """(n, t): for each entry of a root, its row's column times its column's value."""
    assert model.problem.random is not None
    parts = zip(
        model.problem.random.factors, columns, values.split([len(c) for c in columns]), strict=True
    )
    return torch.cat([own[f.entries[0]] * value[f.entries[1]] for f, own, value in parts]).T


def _columns(grouping: Grouping, new: Any, rows: int, name: str) -> Tensor:
    whiten, raw = grouping.whiten, []
    for intercept, design in grouping.terms:
        raw.append(whiten.new_ones(rows, int(intercept)))
        if design is not None:
            raw.append(design.matrix(new, name).to(whiten).expand(rows, -1))
            require_finite_columns(raw[-1], design.names, name)
    return whiten @ torch.cat(raw, 1).T


def _codes(grouping: Grouping, new: Any, given: Any, rows: int, name: str) -> Tensor:
    """Each row's group, or -1 for one that the fit has not seen."""
    if given is not None and len(grouping.columns) == 1:
        frame = pd.DataFrame({grouping.columns[0]: as_cells(given).reshape(-1)})
    elif cols.is_table(new) or isinstance(new, pd.Series | list):
        frame = cols.as_frame(new, name)
    else:
        raise ValueError(f"{name} lacks the rows' groups. Pass them as groups=, or in a table.")
    cols.require_columns(frame, grouping.columns, name)
    if len(frame) not in (1, rows):
        raise ValueError(f"groups has {len(frame)} labels for {rows} rows. Pass as many, or one.")
    asked = pd.MultiIndex.from_arrays([cols.as_labels(frame[each]) for each in grouping.columns])
    codes = pd.MultiIndex.from_arrays(grouping.labels).get_indexer(asked)
    return torch.from_numpy(codes).long().to(grouping.whiten.device).expand(rows)
