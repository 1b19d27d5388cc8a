"""A model for tables that builds itself from the data, and predicts from its checkpoint alone."""

import os
import pickle
import zipfile
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
import torch
from torch import Tensor

from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import CPMHead, SmoothCPMHead
from torchcpm.inputs.arrays import as_finite_vector
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.io.archive import damage_reported
from torchcpm.lightning.data import TableDataModule
from torchcpm.lightning.module import BaseModule
from torchcpm.networks import SemiStructured, mlp
from torchcpm.outcomes import as_bounds
from torchcpm.tabular.encoder import TableEncoder

FORMAT_VERSION = 1
_KEY = "torchcpm"


class TabularCPM(BaseModule):
    """A linear, deep or semi-structured model for a :class:`TableDataModule`.

    Args:
        hidden: The network's layer widths. With none, the model is linear.
        linear: Features that get coefficients, which makes the model semi-structured.
        deep: The network's features; by default, all that are not ``linear``.
        head: ``"step"`` for :class:`~torchcpm.CPMHead`, or ``"smooth"``.
        link, bounds, max_levels, conditioning: As for the head.
        lr, weight_decay, decay_steps: As for :class:`CPMModule`.

    Example:
        >>> from torchcpm.lightning import TableDataModule, TabularCPM
        >>> model = TabularCPM(hidden=[16], head="smooth")
        >>> model.build(TableDataModule(torchcpm.load_nhanes(), "mercury", ["age", "sex"]))
        >>> model.predict_distribution({"age": [30, 60], "sex": "male"}).icdf(0.5).shape
        torch.Size([2])
    """

    def __init__(
        self,
        hidden: list[int] | tuple[int, ...] = (64, 64),
        linear: list[str] | None = None,
        deep: list[str] | None = None,
        head: Literal["step", "smooth"] = "step",
        link: str = "logit",
        bounds: list[Any] | tuple[Any, ...] | None = None,
        max_levels: int | None = None,
        conditioning: str = "shift",
        dropout: float = 0.0,
        lr: float = 3e-3,
        weight_decay: float = 0.01,
        decay_steps: int | None = None,
    ) -> None:
        super().__init__(lr, weight_decay, decay_steps, (0.05, 0.5, 0.95))
        if head not in ("step", "smooth") or not isinstance(link, str):
            raise ValueError("head is 'step' or 'smooth', and link a name. Else use CPMModule.")
        self.save_hyperparameters()
        # Lightning would import whatever this names when a checkpoint is loaded.
        self.hparams.pop("_instantiator", None)
        self.encoder: TableEncoder | None = None
        self.labels: list[str] | None = None
        self.offset_column: str | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: Any = "cpu") -> "TabularCPM":
        """Open a checkpoint for prediction. Unlike ``load_from_checkpoint``, it imports and runs
        nothing that the file names.

        Example:
            >>> TabularCPM.load("runs/deep/best.ckpt")  # doctest: +SKIP
        """
        with damage_reported(path):
            zipfile.ZipFile(path).close()
            try:
                checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            except pickle.UnpicklingError:
                raise ValueError("it holds Python objects") from None
            version = int(checkpoint[_KEY]["version"])
        _require_readable(version)
        with damage_reported(path):
            model = cls(**checkpoint["hyper_parameters"])
            model.on_load_checkpoint(checkpoint)
            model.load_state_dict(checkpoint["state_dict"])
        return model.to(device).eval()

    def build(self, tables: TableDataModule) -> None:
        """Make the network and the head from the training rows. ``Trainer.fit`` calls this."""
        tables.setup()
        options, rows = self.hparams, tables.splits["train"]
        kind = CPMHead if options["head"] == "step" else SmoothCPMHead
        self.head = kind.from_outcomes(
            rows.y,
            options["link"],
            as_bounds(
                _as_labels(options["bounds"]) if tables.labels else options["bounds"], tables.labels
            ),
            options["max_levels"],
            weights=rows.weights,
            conditioning=options["conditioning"],
        )
        self.encoder, self.offset_column = tables.encoder, tables.offset
        self.labels = tables.labels
        self._build_backbone()

    def predict_distribution(self, table: Any) -> OutcomeDistribution:
        """The distribution for each of a table's n rows. See the class's example."""
        x, offset = self._built_encoder().encode(table, "table"), None
        if self.offset_column is not None:
            frame = cols.as_frame(table, "table")
            cols.require_columns(frame, [self.offset_column], "table")
            values = cols.as_numbers(frame[self.offset_column])
            offset = as_finite_vector(values, "offset", len(x), self.device)
        was_training = self.training
        with torch.no_grad():
            dist: OutcomeDistribution = self.eval()(self._as_input(x), offset)
        self.train(was_training)
        return dist

    def coefficients(self, tables: TableDataModule) -> pd.Series:
        """beta, per unit of each linear feature, identified on the training rows.

        Example:
            >>> tables = TableDataModule(torchcpm.load_nhanes(), "mercury", ["age", "sex"])
            >>> model = TabularCPM(linear=["sex"])
            >>> model.build(tables)
            >>> model.coefficients(tables).to_dict()
            {'sex[T.male]': 0.0}
        """
        encoder = self._built_encoder()
        outputs = encoder.outputs
        if isinstance(self.backbone, SemiStructured):
            tables.encode_like(encoder, self.labels)
            tables.setup()
            rows = tables.splits["train"]
            weights = None if rows.weights is None else rows.weights.to(self.device)
            beta = self.backbone.coefficients(self._as_input(rows.x), weights)
            outputs = [outputs[i] for i in self.backbone.linear]
        elif not self.hparams["hidden"]:
            beta = next(self.backbone.parameters())[0]
        else:
            raise ValueError("A deep model has no coefficients. Name some features in linear.")
        values = {name: b / unit for b, (_, name, unit) in zip(beta.tolist(), outputs, strict=True)}
        return pd.Series(values, name="estimate")

    def setup(self, stage: str) -> None:
        super().setup(stage)
        tables = getattr(self.trainer, "datamodule", None)
        if isinstance(tables, TableDataModule):
            if self.encoder is None:
                self.build(tables)
            tables.encode_like(self._built_encoder(), self.labels)
            tables.setup()
        self._built_encoder()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[_KEY] = {
            "version": FORMAT_VERSION,
            "columns": self._built_encoder().columns,
            "labels": self.labels,
            "offset": self.offset_column,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint[_KEY]
        _require_readable(saved["version"])
        if self._fitting:
            self._require_options_of(checkpoint["hyper_parameters"])
        super().on_load_checkpoint(checkpoint)
        encoder, self.labels = TableEncoder(saved["columns"]), saved["labels"]
        self.offset_column = saved["offset"]
        if encoder != self.encoder:
            self.encoder = encoder
            self._build_backbone()
            if self._attached:
                self.setup("load")

    def _require_options_of(self, saved: Mapping[str, Any]) -> None:
        """A checkpoint overrides the head and the optimiser, so a change would be ignored."""

        def plain(value: Any) -> Any:
            return list(value) if isinstance(value, tuple) else value

        changed = [
            f"{name}={saved.get(name)!r}"
            for name, value in self.hparams.items()
            if name not in ("decay_steps", "dropout") and plain(value) != plain(saved.get(name))
        ]
        if changed:
            raise ValueError(
                f"The checkpoint was trained with {', '.join(changed)}. Resume with the same "
                "options, or start a new run."
            )

    def _built_encoder(self) -> TableEncoder:
        if self.encoder is None:
            raise ValueError("The model has seen no data. Fit it with datamodule=TableDataModule.")
        return self.encoder

    def _as_input(self, x: Tensor) -> Tensor:
        return x.to(next(self.backbone.parameters()))

    def _build_backbone(self) -> None:
        options, encoder = self.hparams, self._built_encoder()
        linear, features = options["linear"] or [], list(encoder.columns)
        deep = options["deep"] or [name for name in features if name not in linear]
        if unknown := [name for name in [*linear, *deep] if name not in features]:
            raise ValueError(f"linear or deep names {listed(unknown)}. Use {listed(features)}.")
        if not linear and set(deep) != set(features):
            raise ValueError("deep leaves out features that are not linear either. Drop them.")
        inputs = encoder.positions(deep)
        net = mlp(len(inputs), options["hidden"], self.head.in_features, options["dropout"])
        self.backbone = SemiStructured(encoder.positions(linear), inputs, net) if linear else net


def _as_labels(bounds: Any) -> Any:
    return bounds and [None if bound is None else str(bound) for bound in bounds]


def _require_readable(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(f"The checkpoint has the newer format {version}. Upgrade torchcpm.")
