"""A data module for one table."""

import os
from collections.abc import Sequence
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchcpm.inputs.arrays import as_finite_vector, as_weights
from torchcpm.inputs.messages import counted, listed
from torchcpm.io import columns as cols
from torchcpm.io.columns import on_host
from torchcpm.io.reader.file import TableFile
from torchcpm.io.reader.non_detects import flag_column, with_limits
from torchcpm.io.reader.options import ReadOptions
from torchcpm.outcomes import Censored, Outcome, as_outcome, as_training_outcome, outcome_labels
from torchcpm.tabular.dates import date_coding
from torchcpm.tabular.encoder import Encoder, TableEncoder
from torchcpm.tabular.features import Features

_CPU = torch.device("cpu")


class TableRows(Dataset[Any]):
    """Encoded rows. A batch is fetched with one indexing, not row by row."""

    def __init__(
        self, x: Tensor, y: Outcome, weights: Tensor | None, offset: Tensor | None
    ) -> None:
        self.x, self.y, self.weights, self.offset = x, y, weights, offset

    def __len__(self) -> int:
        return len(self.x)

    def subset(self, rows: Any) -> "TableRows":
        weights, offset = (None if v is None else v[rows] for v in (self.weights, self.offset))
        return TableRows(self.x[rows], self.y[rows], weights, offset)

    def __getitem__(self, rows: Any) -> tuple[Any, ...]:
        part = self.subset(rows)
        length = 4 if self.offset is not None else 3 if self.weights is not None else 2
        return (part.x, part.y, part.weights, part.offset)[:length]

    def __getitems__(self, rows: list[int]) -> tuple[Any, ...]:
        return self[torch.tensor(rows, device=self.x.device)]


class TableDataModule(lightning.LightningDataModule):
    """Splits a table, and learns its scaling and categories from the training rows alone.

    Rows with a missing value are dropped, and counted in ``n_dropped``. For the ensemble, which
    takes missing predictors, only the other columns count.

    Args:
        data: A DataFrame of n rows, or the path of a file for :func:`~torchcpm.read_table`.
        outcome: Its column: numbers, ordered categories, or results such as ``<0.5``.
        features: The predictors' columns; by default, all that have no other role.
        categorical: Features that are categories although they look like numbers.
        event: A column of 0/1 flags; 0 censors the outcome on the right.
        outcome_high: A column of upper ends; ``outcome`` then holds the lower ends.
        weights, offset: Columns of frequency weights and of offsets.
        cluster: A column whose rows must stay together in one split.
        validation_fraction, test_fraction: The shares held out.
        seed: Fixes the split, and the order of each epoch's batches.
        limit, flag: What tells the outcome's non-detects. These and the arguments from
            ``delimiter`` on are :func:`~torchcpm.read_table`'s.

    Example:
        >>> from torchcpm.lightning import TableDataModule
        >>> tables = TableDataModule(torchcpm.load_nhanes(), "mercury", ["age", "sex"])
        >>> tables.setup()
        >>> [tuple(part.shape) for part in next(iter(tables.train_dataloader()))]
        [(256, 2), (256,)]
    """

    def __init__(
        self,
        data: Any,
        outcome: str,
        features: list[str] | None = None,
        *,
        categorical: list[str] | None = None,
        event: str | None = None,
        outcome_high: str | None = None,
        weights: str | None = None,
        offset: str | None = None,
        cluster: str | None = None,
        validation_fraction: float = 0.1,
        test_fraction: float = 0.1,
        batch_size: int = 256,
        seed: int = 0,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        header_row: int | None = None,
        sheet: str | None = None,
        missing: list[str | float] | None = None,
        not_missing: list[str] | None = None,
        skip_rows: list[int] | None = None,
        keep_rows: list[int] | None = None,
        row_names: bool | None = None,
        value_labels: bool = True,
        limit: float | str | None = None,
        flag: str | None = None,
    ) -> None:
        super().__init__()
        if min(validation_fraction, test_fraction) < 0 or validation_fraction + test_fraction >= 1:
            raise ValueError("validation_fraction and test_fraction must be >= 0, and sum below 1.")
        if event is not None and outcome_high is not None:
            raise ValueError("event and outcome_high both describe the censoring. Give one.")
        self.data, self.features, self.categorical = data, features, categorical or []
        self.outcome, self.event, self.outcome_high = outcome, event, outcome_high
        self.weights, self.offset, self.cluster = weights, offset, cluster
        self.fractions = validation_fraction, test_fraction
        self.batch_size, self.seed = int(batch_size), int(seed)
        self.limit, self.flag = limit, flag
        self.reading: dict[str, Any] = {}
        self.read_options = ReadOptions(
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            header_row=header_row,
            sheet=sheet,
            missing=missing,
            not_missing=not_missing,
            skip_rows=skip_rows,
            keep_rows=keep_rows,
            row_names=row_names,
            value_labels=value_labels,
        )
        self.splits: dict[str, TableRows] = {}
        self.encoder: Encoder | None = None
        self.for_ensemble = False
        # The ensemble draws its own batches, so it asks only for this many steps an epoch.
        self.steps_per_epoch: int | None = None
        self.labels: list[str] | None = None

    def setup(self, stage: str | None = None) -> None:
        """Read, split and encode. ``splits`` then holds ``train``, ``validation`` and ``test``."""
        if self.splits:
            return
        table, features = self._complete_rows()
        y, weights, offset = self._outcome(table), None, None
        if self.weights is not None:
            weights = as_weights(cols.as_numbers(table[self.weights]), len(table), _CPU)
        if self.offset is not None:
            offset = as_finite_vector(
                cols.as_numbers(table[self.offset]), "offset", len(table), _CPU
            )
        rows = self._split(table, features, weights)
        if self.encoder is None:
            counts = None if weights is None else weights.numpy()[rows["train"]]
            training = table[features].iloc[rows["train"]]
            if self.for_ensemble:
                self.encoder = Features.learn(training, self.categorical)
            else:
                self.encoder = TableEncoder.learn(training, self.categorical, counts)
        self.training_groups = None
        if self.cluster is not None:
            self.training_groups = torch.from_numpy(
                pd.factorize(table[self.cluster])[0][rows["train"]]
            )
        whole = TableRows(self.encoder.encode(table), y, weights, offset)
        self.splits = {name: whole.subset(torch.from_numpy(index)) for name, index in rows.items()}

    def encode_for(self, ensemble: bool) -> None:
        """Choose between the ensemble's encoding and the single network's."""
        if ensemble != self.for_ensemble:
            self.for_ensemble = ensemble
            self.encoder = None
            self.splits = {}
            self.steps_per_epoch = None

    def encode_like(self, encoder: Encoder, labels: list[str] | None) -> None:
        """Encode as a trained model expects, instead of learning from this table."""
        self.encode_for(isinstance(encoder, Features))
        if (encoder, labels) != (self.encoder, self.labels):
            self.encoder, self.labels = encoder, labels
            self.features, self.splits = list(encoder.columns), {}

    def train_dataloader(self) -> Any:
        if self.steps_per_epoch is not None and self.trainer is not None:
            return range(self.steps_per_epoch)
        # Seeding by epoch lets a resumed run see the batches that an unbroken one would.
        trainer = self.trainer
        rows = self._rows("train")
        world, rank = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        return self._loader(rows, DistributedSampler(rows, world, rank, seed=self.seed))

    def val_dataloader(self) -> Any:
        rows = self._rows("validation")
        return self._loader(rows) if len(rows) else []

    def test_dataloader(self) -> Any:
        rows = self._rows("test")
        return self._loader(rows) if len(rows) else []

    def predict_dataloader(self) -> Any:
        return self.test_dataloader()

    def _rows(self, split: str) -> TableRows:
        self.setup()
        return self.splits[split]

    def _loader(self, rows: TableRows, sampler: Any = None) -> DataLoader[Any]:
        # A generator of its own keeps the loader from consuming the global random state.
        return DataLoader(
            rows,
            batch_size=self.batch_size,
            sampler=sampler,
            collate_fn=tuple,
            generator=torch.Generator(),
        )

    def _complete_rows(self) -> tuple[pd.DataFrame, list[str]]:
        outcomes = [name for name in (self.outcome, self.event, self.outcome_high) if name]
        roles = outcomes + [name for name in (self.weights, self.offset, self.cluster) if name]
        helpers = [each for each in (self.limit, self.flag) if isinstance(each, str)]
        helpers += [each.partition("=")[0] for each in helpers]
        table = self._read([*(self.features or ()), *roles], helpers)
        self.reading = table.attrs.get("reading", {})
        if self.limit is not None or self.flag is not None:
            named = [flag_column(each, list(table.columns)) for each in helpers]
            cols.require_columns(table, [self.outcome, *named], "data")
            table = table.assign(
                **{self.outcome: with_limits(table, self.outcome, self.limit, self.flag)}
            )
        features = self.features or [name for name in table.columns if name not in roles + helpers]
        if leaked := [name for name in features if name in outcomes]:
            raise ValueError(f"features includes the outcome {listed(leaked)}. Remove it.")
        used = list(dict.fromkeys([*features, *roles]))
        cols.require_columns(table, [*used, *self.categorical], "data")
        if self.outcome_high is not None:
            cols.require_both_ends(table[[self.outcome, self.outcome_high]])
        complete = table[used].dropna(subset=roles if self.for_ensemble else None)
        self.n_dropped = len(table) - len(complete)
        if self.n_dropped:
            rank_zero_info(f"Dropped {counted(self.n_dropped, 'row')} with missing values.")
        return complete, features

    def _read(self, wanted: list[str], helpers: list[str]) -> pd.DataFrame:
        if not isinstance(self.data, str | os.PathLike):
            return cols.as_frame(on_host(self.data), "data")
        labels: dict[str, list[Any]] = {
            name: [] for name in (*self.categorical, self.cluster) if name
        }
        known = {} if self.encoder is None else self.encoder.categories
        labels.update({name: each for name, each in known.items() if each})
        return TableFile(self.data, self.read_options, wanted).table(
            labels, wanted + helpers + self.categorical if self.features else None
        )

    def _outcome(self, table: pd.DataFrame) -> Outcome:
        column = table[self.outcome]
        labels = outcome_labels(column, self.outcome)
        if labels is not None:
            self.labels = self.labels or [str(label) for label in labels]
            return as_outcome(column, self.outcome, self.labels)
        y: Any
        if self.event is not None:
            y = Censored.from_events(cols.as_numbers(column), cols.as_numbers(table[self.event]))
        elif self.outcome_high is not None:
            y = Censored(cols.as_numbers(column), cols.as_numbers(table[self.outcome_high]))
        else:
            y = cols.outcome_column(column)
        rows = as_training_outcome(y, self.outcome)
        return rows.low if isinstance(rows, Censored) and torch.equal(rows.low, rows.high) else rows

    def _split(
        self, table: pd.DataFrame, features: Sequence[str], weights: Tensor | None
    ) -> dict[str, np.ndarray]:
        used = np.arange(len(table)) if weights is None else np.flatnonzero(weights.numpy())
        table = table.iloc[used]
        groups = (
            np.arange(len(used)) if self.cluster is None else pd.factorize(table[self.cluster])[0]
        )
        count = int(groups.max()) + 1
        place = np.random.default_rng(self.seed).permutation(count)[groups]
        validation, test = (int(np.ceil(fraction * count)) for fraction in self.fractions)
        split = np.digitize(place, [validation, validation + test])
        # A category seen only in held-out rows could not be encoded, so they train instead.
        for name in () if self.for_ensemble else features:
            if name in self.categorical or not (
                cols.holds_numbers(table[name]) or date_coding(table[name])
            ):
                unseen = ~table[name].isin(table[name][split == 2]).to_numpy()
                split[np.isin(groups, groups[unseen])] = 2
        if not (split == 2).any():
            raise ValueError("No rows are left to train on. Lower the held-out fractions.")
        return {name: used[split == i] for i, name in enumerate(("validation", "test", "train"))}
