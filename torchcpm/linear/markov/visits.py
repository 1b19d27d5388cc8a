"""The times at which a chain takes its steps."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchcpm.inputs.arrays import as_cells
from torchcpm.inputs.messages import listed
from torchcpm.linear.markov.long_form import as_times, gaps_between


class Visits(NamedTuple):
    """``times`` (T,) are rising numbers or labels. ``origin`` is the start's time, if given."""

    times: np.ndarray
    origin: float | None

    @classmethod
    def read(cls, times: Any, origin: float | None) -> "Visits":
        given = pd.Series(as_cells(times).reshape(-1), name="times").infer_objects()
        if given.empty:
            raise ValueError("times is empty. Pass the time of each visit, as in range(1, 29).")
        if not (origin is None or (isinstance(origin, numbers.Real) and np.isfinite(origin))):
            raise ValueError(f"origin is {origin!r}. Pass the time of the starting state.")
        if all(isinstance(each, str) for each in given):
            values, ordered = given.to_numpy(object), given.is_unique
        else:
            values = as_times(given)
            ordered = bool((np.diff(values) > 0).all()) and (origin is None or origin < values[0])
        if not ordered:
            raise ValueError(
                f"times is {listed(given)}. List each visit once, in order, and after any origin."
            )
        return cls(values, origin)

    @property
    def are_numbers(self) -> bool:
        return self.times.dtype.kind != "O"

    @property
    def gaps(self) -> np.ndarray:
        """(T,), the time since the visit before. The origin is 0 only where that is plausible."""
        if not self.are_numbers:
            raise ValueError("times are labels, so there is no time between them. Use numbers.")
        gaps = gaps_between(np.append(self.origin or 0, self.times[:-1]), self.times)
        if self.origin is None and not 0 < gaps[0] <= max(gaps[1:], default=np.inf):
            raise ValueError(
                f"times begin at {self.times[0]:g}, so the starting state may not be at time 0, "
                "and the first gap is unknown. Pass its time as origin=."
            )
        return gaps
