"""The levels on which A is estimated: strata, bins, and what truncation leaves identified."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.arrays import as_cells, as_tensor
from torchcpm.inputs.messages import counted
from torchcpm.inputs.precision import as_stored, common_dtype
from torchcpm.io import columns as cols
from torchcpm.linear.design.rows import known_positions
from torchcpm.outcomes import label_codes, nudged
from torchcpm.outcomes.binning import Bins
from torchcpm.outcomes.levels import Levels


class Stratum(NamedTuple):
    """Its identified levels are those from ``first`` up to ``stop``, among all the strata's.

    Attributes:
        open_below, open_above: Whether the first or the last of them holds censored mass.
        until: The value beyond which truncation leaves its distribution unknown.
    """

    label: Any
    first: int
    stop: int
    open_below: bool
    open_above: bool
    until: float
    rows: int


class Place(NamedTuple):
    """Where each of m outcome values lies among the K + 1 cell edges.

    Attributes:
        edge: The edge at which P(Y <= y) is read; for a value in a bin, the one below it.
        in_bin, share: Marks the values inside a bin, and guesses how much of its mass is below.
        unknown: Marks the values beyond a censored end or inside a censoring interval.
    """

    edge: Tensor
    in_bin: Tensor
    share: Tensor
    unknown: Tensor


@dataclass(frozen=True)
class Baseline:
    """One stratum's K levels. Its K - 1 cutpoints start at number ``first`` among all.

    Attributes:
        starts: The lower end of the interval that holds each level's mass, under censoring.
        merged_means: The levels' means, where a distributed fit merged neighbours.
    """

    levels: Levels
    first: int = 0
    label: Any = None
    starts: Tensor | None = None
    bins: Bins | None = None
    merged_means: Tensor | None = None

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + len(self))

    @property
    def cutpoints(self) -> slice:
        return slice(self.first, self.first + len(self) - 1)

    @cached_property
    def intervals(self) -> tuple[Tensor, Tensor]:
        """The ends (K,) of the interval that each level covers. An open end is just its bound."""
        if self.bins is not None:
            return self.bins.lows, self.bins.highs
        values = self.levels.values.double()
        if self.starts is None:
            return values, values
        return self.starts.double().where(self.starts.isfinite(), values), values

    @cached_property
    def censored(self) -> Tensor:
        """Marks the levels (K,) that are not one tied value: open ends, intervals and bins."""
        marks = self.intervals[0] != self.intervals[1]
        marks[0] |= self.levels.open_below
        marks[-1] |= self.levels.open_above
        return marks

    @property
    def typical_values(self) -> Tensor:
        """Where each level's mass is taken to lie, in a mean."""
        if self.bins is not None:
            return self.bins.means
        return (
            self.intervals[0].lerp(self.intervals[1], 0.5)
            if self.merged_means is None
            else self.merged_means
        )

    def locate(self, y: Tensor) -> Place:
        levels = self._upper_ends
        unknown = levels.beyond_censoring(y)
        inside = torch.zeros_like(unknown)
        share = torch.zeros_like(y, dtype=torch.float64)
        if self.starts is None and self.bins is None:
            return Place(levels.edge_at(y), inside, share, unknown)
        following = levels.count_up_to(y)
        cell = following.clamp(max=len(self) - 1)
        dtype = common_dtype(levels.values.dtype, y.dtype, torch.float64)
        low, value = self.intervals[0][cell].to(dtype), y.to(dtype)
        inside = (following < len(self)) & (nudged(value, -levels.tolerance) > low)
        if self.bins is None:
            return Place(levels.edge_at(y), torch.zeros_like(inside), share, unknown | inside)
        inside |= (following == 0) & (nudged(value, levels.tolerance) >= low)
        inside &= ~unknown
        share = self.bins.share_at(cell, y.double()).where(inside, share)
        return Place(levels.edge_at(y), inside, share, unknown)

    @cached_property
    def _upper_ends(self) -> Levels:
        """The top bin's level is a typical value, which is not where the bin ends."""
        if self.bins is None:
            return self.levels
        dtype = common_dtype(self.levels.values.dtype, torch.float64)
        return replace(self.levels, values=self.bins.highs.to(dtype))


@dataclass(frozen=True)
class Baselines:
    """The levels of every stratum, end to end. A fit without strata has one, with no label.

    Attributes:
        column: The column of new data that names a row's stratum; None without strata.
        categories: The labels of an ordered categorical outcome, whose levels are their positions.
        coarse: Whether this is the coarse form for sharing, whose censored ends may have moved.
    """

    levels: Levels
    strata: tuple[Stratum, ...]
    column: str | None = None
    categories: list[Any] | None = None
    starts: Tensor | None = None
    bins: Bins | None = None
    merged_means: Tensor | None = None
    truncated: bool = False
    coarse: bool = False

    @classmethod
    def unstratified(cls, levels: Levels, rows: int, **others: Any) -> "Baselines":
        whole = Stratum(
            label=None,
            first=0,
            stop=len(levels),
            open_below=levels.open_below,
            open_above=levels.open_above,
            until=math.inf,
            rows=rows,
        )
        return cls(levels, (whole,), **others)

    def __len__(self) -> int:
        return len(self.strata)

    def __getitem__(self, number: int) -> Baseline:
        """What truncation leaves unknown becomes a censored end."""
        stratum = self.strata[number]
        own = self._on_levels(slice(stratum.first, stratum.stop))
        values, starts, bins = own.levels.values, own.starts, own.bins
        lower, upper = self.levels.bounds
        cut_short = stratum.until < math.inf
        if cut_short:
            known = int((values[:-1] <= stratum.until).sum())
            values = values[:known].double()
            # Of a bin that is cut short, nothing is known.
            end = values[-1:] if bins is not None and known else values.new_tensor([stratum.until])
            values = torch.cat([values, end])
            starts = None if starts is None else torch.cat([starts[:known].double(), end])
            bins = None if bins is None else Bins(*(torch.cat([v[:known], end]) for v in bins))
        levels = replace(
            self.levels,
            values=values,
            open_below=stratum.open_below,
            open_above=stratum.open_above or cut_short,
            bounds=(
                lower if stratum.open_below else None,
                upper if stratum.open_above and not cut_short else None,
            ),
        )
        return Baseline(
            levels=levels,
            first=stratum.first,
            label=stratum.label,
            starts=starts,
            bins=bins and bins.with_open_ends(levels),
            merged_means=own.merged_means,
        )

    def each(self) -> list[Baseline]:
        return [self[number] for number in range(len(self))]

    @property
    def labels(self) -> list[Any]:
        return [each.label for each in self.strata]

    @property
    def features(self) -> set[str]:
        """As the table of refusals names them."""
        present = {
            "strata": self.column is not None,
            "truncation": self.truncated,
            "bins": self.bins is not None,
            "categories": self.categories is not None,
        }
        return {name for name, holds in present.items() if holds}

    @property
    def are_all_identified(self) -> bool:
        """Whether every fit of this kind can predict every row."""
        return self.column is None and not self.truncated

    @property
    def variables(self) -> dict[str, list[Any]]:
        """The column that new rows need, if any, with its labels."""
        return {} if self.column is None else {self.column: self.labels}

    def on_cells(self, kept: Tensor | None) -> "Baselines":
        """When only the marked levels have mass; None marks them all."""
        if kept is None:
            return self
        before = pad(kept.cumsum(0), (1, 0)).tolist()
        strata = (s._replace(first=before[s.first], stop=before[s.stop]) for s in self.strata)
        return replace(self._on_levels(kept), strata=tuple(strata))

    def _on_levels(self, chosen: Any) -> "Baselines":
        return replace(
            self,
            levels=self.levels.subset(chosen),
            starts=None if self.starts is None else self.starts[chosen],
            bins=None if self.bins is None else self.bins.take(chosen),
            merged_means=None if self.merged_means is None else self.merged_means[chosen],
        )

    def numbers_of(self, labels: Any, name: str) -> Tensor:
        """The numbers (n,) of the strata with these labels."""
        if not isinstance(labels, pd.Series):
            labels = pd.Series(as_cells(labels).reshape(-1), name="strata")
        cols.require_complete(labels.to_frame(), name)
        found = known_positions(labels, self.labels, name)
        return torch.from_numpy(found).to(self.levels.values.device)

    def chosen(self, stratum: Any) -> list[Baseline]:
        """The identified baselines that ``stratum`` names, or all of them for None."""
        if stratum is not None and self.column is None:
            raise ValueError("stratum: the fit has no strata. Leave it out.")
        numbers = (
            range(len(self)) if stratum is None else self.numbers_of(stratum, "stratum").tolist()
        )
        if known := [each for number in dict.fromkeys(numbers) if len(each := self[number]) > 1]:
            return known
        raise ValueError("The data identify no part of this A: it has one level. Choose another.")

    def table_keys(self, baseline: Baseline, y: np.ndarray) -> dict[str, np.ndarray]:
        """The first columns of a table that has a line for each of a baseline's ``y``."""
        keys = {} if self.column is None else {"stratum": np.full(len(y), baseline.label, object)}
        return {**keys, "y": y}

    def read(self, y: Any) -> tuple[Tensor, np.ndarray]:
        """Outcome values (m,) as the levels hold them, and as a table shows them."""
        values = (
            as_tensor(y, "y") if self.categories is None else label_codes(y, self.categories, "y")
        )
        values = values.detach().to(self.levels.values.device).reshape(-1)
        if count := int(values.isnan().sum()):
            raise ValueError(f"y has {counted(count, 'NaN')}. Pass outcome values.")
        return as_stored(values), self.shown(values)

    def shown(self, values: Tensor) -> np.ndarray:
        """Values on the outcome's scale, with categories as their labels."""
        array = values.cpu().numpy()
        if self.categories is None:
            return array
        choices = pd.Series([*self.categories, None], dtype=object).to_numpy()
        return np.asarray(choices[np.nan_to_num(array, nan=-1).astype(np.int64)])

    def text_of(self, value: float) -> str:
        return f"{value:g}" if self.categories is None else str(self.categories[int(value)])

    def facts(self) -> dict[str, str]:
        facts = {}
        if self.bins is not None:
            facts["Binned"] = "by quantile; a level stands for the outcomes up to it"
        if self.column is not None:
            facts["Strata"] = f"{len(self):,} by {self.column}"
            if lone := sum(each.stop - each.first < 2 for each in self.strata):
                facts["Strata"] += f" ({lone:,} with a single level, which add nothing)"
        return facts
