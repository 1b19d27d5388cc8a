"""A fit that predicts as before, without its rows."""

from dataclasses import replace

import pandas as pd

from torchcpm.linear.fitted.digest import Digest, emptied
from torchcpm.linear.fitted.model import Model, Sample
from torchcpm.linear.fitted.stored_covariance import stored
from torchcpm.linear.inference.facts import censored_counts, facts_of
from torchcpm.linear.inference.quantiles import coarse_cells


def without_rows(model: Model) -> Model:
    if model.digest is not None:
        return model
    covariance = model.covariance
    band = (
        None if covariance is None or model.band_covariance is covariance else model.band_covariance
    )
    digest = Digest(
        model.rows,
        model.problem.total_weight,
        model.parameter_count,
        censored_counts(model),
        coarse_cells(model),
        None if covariance is None else stored(covariance),
        None if band is None else stored(band),
        model.cluster_count,
        model.df,
        model.summaries,
        facts_of(model),
    )
    problem, sample = emptied(model.problem), model.sample
    return replace(
        model,
        sample=Sample(
            problem.first,
            pd.RangeIndex(0),
            None,
            None,
            sample.dropped,
            sample.labels,
            sample.offset_column,
            columns=sample.columns,
            reading=sample.reading,
        ),
        candidates=problem,
        solution=model.solution._replace(kept=None, cross=None),
        groupings=tuple(
            each._replace(labels=[[] for _ in each.labels]) for each in model.groupings
        ),
        jackknife=None,
        digest=digest,
    )
