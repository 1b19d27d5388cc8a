"""From the flags that describe a survey's design to a ``Survey``."""

import argparse

import pandas as pd

from torchcpm.cli.options import bound, matching_columns
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.linear import Survey

_FLAGS = ("survey", "psu", "survey_strata", "population", "domain", "replicates", "replicate_scale")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class SurveyFlags:
    """Attributes:
    numbers, labels: The columns to read as each.
    """

    def __init__(self, options: argparse.Namespace, columns: list[str]) -> None:
        self._options = options
        self._replicates = options.replicates and matching_columns(
            "--replicates", options.replicates, columns, [options.weights]
        )
        self._population = options.population
        if options.population is not None and options.population not in columns:
            self._population = bound(options.population, None, "--population", "a column or ")
        self._domain, self._domain_value = options.domain, None
        if options.domain is not None and options.domain not in columns and "=" in options.domain:
            self._domain, self._domain_value = options.domain.split("=", 1)
        if self._domain and self._domain not in columns and set(self._domain) & set("<>!"):
            raise ValueError(
                f"--domain {options.domain} is a comparison, and it takes only COLUMN or "
                "COLUMN=VALUE. Add a true-or-false column to the file."
            )
        numbers = self._population, *(self._replicates or ())
        self.numbers = [each for each in numbers if isinstance(each, str)]
        self.labels = [each for each in (options.psu, options.survey_strata, self._domain) if each]

    def arguments(self, table: pd.DataFrame) -> dict[str, Survey | None]:
        """What to pass to a fit, over its other arguments: with a survey, the weights are in it."""
        options = self._options
        if not any(getattr(options, name) for name in _FLAGS):
            return {}
        if options.cluster is not None:
            raise ValueError("--cluster is part of a survey's design. Pass it as --psu.")
        survey = Survey(
            weights=options.weights,
            psu=options.psu,
            strata=options.survey_strata,
            population=self._population,
            domain=None if self._domain is None else self._in_domain(table),
            replicates=self._replicates,
            replicate_scale=options.replicate_scale,
        )
        return {"survey": survey, "weights": None}

    def _in_domain(self, table: pd.DataFrame) -> pd.Series:
        cols.require_columns(table, [self._domain], "data")
        column = table[self._domain]
        if self._domain_value is not None:
            labels = cols.as_labels(column, [self._domain_value])
            inside = labels == self._domain_value
            # The reader turns TRUE and FALSE into 1 and 0.
            if not inside.any() and self._domain_value.lower() in ("true", "false"):
                inside = labels.str.lower().map(_TRUTHS) == _TRUTHS[self._domain_value.lower()]
            if not inside.any():
                raise ValueError(
                    f"--domain: {self._domain!r} is never {self._domain_value!r}. Use one of "
                    f"{listed(labels.dropna().unique())}."
                )
            return inside.astype("boolean").mask(labels.isna())
        labels = cols.as_labels(column, ["0", "1"])
        inside = labels.str.lower().map(_TRUTHS)
        if len(stray := labels[inside.isna() & labels.notna()].unique()):
            raise ValueError(
                f"--domain: {self._domain!r} is not true or false, but holds {listed(stray, 3)}. "
                f"Name the value to fit, as in --domain {self._domain}={stray[0]}."
            )
        return inside
