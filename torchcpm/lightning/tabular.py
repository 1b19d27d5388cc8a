"""A model for tables that builds itself from the data, and predicts from its checkpoint alone."""

import inspect
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import lacks_float64, without_autocast
from torchcpm.distributions import CategoryDistribution, OutcomeDistribution
from torchcpm.heads import CPMHead, SmoothCPMHead
from torchcpm.inputs.arrays import as_finite_vector
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols
from torchcpm.io.archive import damage_reported
from torchcpm.io.columns import on_host
from torchcpm.lightning import ensemble as ensembles
from torchcpm.lightning.batches import Batch
from torchcpm.lightning.checkpoints import plain, read_checkpoint
from torchcpm.lightning.data import TableDataModule
from torchcpm.lightning.module import BaseModule
from torchcpm.networks import SemiStructured, mlp
from torchcpm.outcomes import as_bounds
from torchcpm.tabular.encoder import Encoder, TableEncoder
from torchcpm.tabular.features import Features
from torchcpm.tabular.model import TableModel, mixture
from torchcpm.tabular.options import Options
from torchcpm.tabular.training import Run, Training

FORMAT_VERSION = 2
_KEY = "torchcpm"


class TabularCPM(BaseModule):
    """A model for a :class:`TableDataModule`: the ensemble, or one network that may be linear.

    Args:
        hidden: The network's layer widths. With none, the model is linear.
        linear: Features that get coefficients, which makes the model semi-structured.
        deep: The network's features; by default, all that are not ``linear``.
        head: ``"step"`` for :class:`~torchcpm.CPMHead`, or ``"smooth"``.
        link, bounds, max_levels, conditioning: As for the head.
        lr, weight_decay, decay_steps: As for :class:`CPMModule`.
        ensemble: True for the model of ``DeepCPMRegressor``, which is the most accurate; or a
            dict of that estimator's options. Of the arguments above, it takes link and bounds.

    Attributes:
        outcome: The kind of outcome that the ensemble recognised.

    Example:
        >>> from torchcpm.lightning import TableDataModule, TabularCPM
        >>> model = TabularCPM(hidden=[16], head="smooth")
        >>> model.build(TableDataModule(torchcpm.load_nhanes(), "mercury", ["age", "sex"]))
        >>> model.predict_distribution({"age": [30, 60], "sex": "male"}).icdf(0.5).shape
        torch.Size([2])
    """

    outcome: str | None = None
    _options: Options | None = None
    _run: Run | None = None
    schedule: Training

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
        ensemble: bool | dict[str, Any] | None = None,
    ) -> None:
        super().__init__(lr, weight_decay, decay_steps, (0.05, 0.5, 0.95))
        if head not in ("step", "smooth") or not isinstance(link, str):
            raise ValueError("head is 'step' or 'smooth', and link a name. Else use CPMModule.")
        if not isinstance(plain(ensemble), int | Mapping | None):
            raise ValueError(f"ensemble is {ensemble!r}. Pass True, or a dict of its options.")
        self.save_hyperparameters()
        # Lightning would import whatever this names when a checkpoint is loaded.
        self.hparams.pop("_instantiator", None)
        self.hparams.update(plain(dict(self.hparams)))
        self.hparams["ensemble"] = True if ensemble == {} else self.hparams["ensemble"] or None
        if self.hparams["ensemble"]:
            defaults = {k: v.default for k, v in inspect.signature(TabularCPM).parameters.items()}
            given = {k: v for k, v in self.hparams.items() if k in defaults}
            self._options = ensembles.ensemble_options(given, defaults)
        self.encoder: Encoder | None = None
        self.labels: list[str] | None = None
        self.offset_column: str | None = None
        self.reading: dict[str, Any] = {}

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: Any = "cpu") -> "TabularCPM":
        """Open a checkpoint for prediction. Unlike ``load_from_checkpoint``, it imports and runs
        nothing that the file names.

        Example:
            >>> TabularCPM.load("runs/deep/best.ckpt")  # doctest: +SKIP
        """
        checkpoint = read_checkpoint(path)
        with damage_reported(path):
            version = int(checkpoint[_KEY]["version"])
        _require_readable(version)
        with damage_reported(path):
            model = cls(**checkpoint["hyper_parameters"])
            model.on_load_checkpoint(checkpoint)
            model.load_state_dict(checkpoint["state_dict"])
        return model.to(device).eval()

    def build(self, tables: TableDataModule) -> None:
        """Make the network and the head from the training rows. ``Trainer.fit`` calls this."""
        tables.encode_for(self._options is not None)
        tables.setup()
        options, rows = self.hparams, tables.splits["train"]
        bounds = _as_labels(options["bounds"]) if tables.labels else options["bounds"]
        device = self.trainer.strategy.root_device if self._attached else self.device
        dtype = torch.float32 if lacks_float64(device) else torch.float64
        self.encoder, self.offset_column, self.labels = tables.encoder, tables.offset, tables.labels
        self.reading = tables.reading
        if self._options is not None:
            self._adopt(*ensembles.untrained(tables, replace(self._options, bounds=bounds), dtype))
            return
        kind = CPMHead if options["head"] == "step" else SmoothCPMHead
        self.head = kind.from_outcomes(
            rows.y,
            options["link"],
            as_bounds(bounds, tables.labels),
            options["max_levels"],
            weights=rows.weights,
            conditioning=options["conditioning"],
            compute_dtype=dtype,
        )
        self._build_backbone()

    def predict_distribution(self, table: Any) -> OutcomeDistribution:
        """The distribution for each of a table's n rows. See the class's example."""
        with torch.no_grad():
            return self._predictive(self._eta_of(table))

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
        if not isinstance(encoder, TableEncoder):
            raise ValueError("The ensemble has no coefficients. Use linear= without ensemble.")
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
        if self._options is not None and stage == "fit":
            ensembles.require_usable(self.trainer.callbacks)  # type: ignore[attr-defined]
        super().setup(stage)
        self._built_encoder()

    def configure_optimizers(self) -> Any:
        if self._options is None:
            return super().configure_optimizers()
        tables = getattr(self.trainer, "datamodule", None)
        if not isinstance(tables, TableDataModule):
            raise ValueError(
                "The ensemble trains on a table. Pass datamodule=TableDataModule(...)."
            )
        rows = ensembles.plan(self.schedule, tables, self.trainer)
        self.schedule.seed = self.trainer.strategy.broadcast(self.schedule.seed)
        run = self._run = Run(self.schedule, self.head, self.backbone, rows, self.global_rank)  # type: ignore[arg-type]
        optimiser, schedule = self.schedule.optimiser()
        optimiser.register_step_post_hook(lambda *_: run.after_step())
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if self._run is None:
            return super().training_step(batch, batch_idx)
        with without_autocast(self.device):
            loss = self._run.loss(batch_idx % self.trainer.accumulate_grad_batches)
        return self._mean_loss(loss, torch.ones_like(loss), batch_idx)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self._run is not None:
            self._run.clip()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._run is not None:
            done = self.trainer.strategy.reduce_boolean_decision(self._run.finished, all=False)
            self.trainer.should_stop = self.trainer.should_stop or done

    def teardown(self, stage: str) -> None:
        self._run = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = {
            "version": FORMAT_VERSION,
            "columns": self._built_encoder().columns,
            "labels": self.labels,
            "offset": self.offset_column,
            "reading": getattr(self, "reading", {}),
        }
        if self._options is not None:
            progress, seed = dict(self.schedule.progress), self.schedule.seed
            checkpoint[_KEY].update(outcome=self.outcome, progress=progress, seed=seed)
        super().on_save_checkpoint(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _KEY not in checkpoint:
            raise ValueError(
                "The checkpoint is not a TabularCPM's. Open it with the class that saved it."
            )
        saved = checkpoint[_KEY]
        _require_readable(saved["version"])
        # Under weight averaging, 0.1.0 saved an empty average beside the trained weights.
        checkpoint["state_dict"] = checkpoint["state_dict"] or checkpoint["current_model_state"]
        if self._fitting or ("progress" in saved) != (self._options is not None):
            self._require_options_of(checkpoint["hyper_parameters"])
        super().on_load_checkpoint(checkpoint)
        encoder = (TableEncoder if self._options is None else Features)(saved["columns"])
        self.labels, self.offset_column = saved["labels"], saved["offset"]
        self.reading = saved.get("reading", {})
        if encoder != self.encoder:
            self.encoder = encoder
            if self._options is None:
                # Its first weights are about to be replaced, so they take no random numbers.
                with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                    self._build_backbone()
            else:
                model = ensembles.restored(saved, checkpoint["state_dict"])
                self._adopt(model, Training(model.network, self._options, saved["seed"]))
            if self._attached:
                self._prepare()
        if self._options is not None:
            self.outcome, self.schedule.seed = saved["outcome"], saved["seed"]
            self.schedule.progress.update(saved["progress"])

    def _prepare(self) -> None:
        tables = getattr(self.trainer, "datamodule", None)
        if isinstance(tables, TableDataModule):
            if self.encoder is None:
                self.build(tables)
            tables.encode_like(self._built_encoder(), self.labels)
            tables.setup()
        super()._prepare()

    def _adopt(self, model: TableModel, training: Training) -> None:
        self.head, self.backbone, self.schedule = model.head, model.network, training
        self.outcome = model.outcome

    def _eta_of(self, table: Any) -> Tensor:
        x, offset = self._built_encoder().encode(table, "table"), None
        if self.offset_column is not None:
            frame = cols.as_frame(on_host(table), "table")
            cols.require_columns(frame, [self.offset_column], "table")
            values = cols.as_numbers(frame[self.offset_column])
            offset = as_finite_vector(values, "offset", len(x), torch.device("cpu"))
            offset = offset.to(self.head.compute_dtype).to(self.device)
        was_training = self.training
        eta = self.eval()._eta(self._as_input(x), offset)
        self.train(was_training)
        return eta

    def _eta(self, x: Any, offset: Any, shape: torch.Size | None = None) -> Tensor:
        if self._options is None:
            return super()._eta(x, offset, shape)
        # The members share a row's offset.
        return super()._eta(x, None if offset is None else offset.reshape(-1, 1))

    def _distribution(self, eta: Tensor) -> OutcomeDistribution:
        dist = super()._distribution(eta) if self._options is None else mixture(self.head, eta)
        dist.labels = self.labels
        return dist

    def _predictive(self, eta: Tensor) -> OutcomeDistribution:
        dist = self._distribution(eta)
        return dist if self.labels is None else CategoryDistribution(dist, self.labels)

    def _losses(self, eta: Tensor, batch: Batch) -> Tensor:
        own = super()._losses
        if self._options is None:
            return own(eta, batch)
        each = torch.stack([own(member, batch) for member in eta.unbind(-2)])
        return math.log(len(each)) - (-each).logsumexp(0)

    def _require_options_of(self, saved: Mapping[str, Any]) -> None:
        """A checkpoint overrides the head and the optimiser, so a change would be ignored."""
        names = ensembles.changed(self.hparams, saved)
        if changed := [
            f"{n}={saved.get(n)!r}" for n in names if n not in ("decay_steps", "dropout")
        ]:
            raise ValueError(
                f"The checkpoint was trained with {', '.join(changed)}. Resume with the same "
                "options, or start a new run."
            )

    def _built_encoder(self) -> Encoder:
        if self.encoder is None:
            raise ValueError("The model has seen no data. Fit it with datamodule=TableDataModule.")
        return self.encoder

    def _as_input(self, x: Tensor) -> Tensor:
        return x.to(next(self.backbone.parameters()))

    def _build_backbone(self) -> None:
        options, encoder = self.hparams, self._built_encoder()
        assert isinstance(encoder, TableEncoder)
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
