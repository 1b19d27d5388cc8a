"""A pretrained backbone and its batches, and the optimiser's options."""

from functools import partial

import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from torch.optim import SGD, lr_scheduler
from torch.utils.data import DataLoader

from tests.support import close
from tests.tiny_models import bert, inputs_of, sentences, vit
from torchcpm import CPMHead, CPMModel, SemiStructured
from torchcpm.lightning import CPMModule

BATCH = sentences()
LABELS = BATCH["labels"]


def one(batch):
    return DataLoader([0], None, collate_fn=lambda _: batch)


def linear(**options):
    return CPMModule(torch.nn.Linear(2, 1), CPMHead.from_outcomes(LABELS), **options)


def rates(optimiser):
    return [(group["lr"], group["weight_decay"]) for group in optimiser.param_groups]


@pytest.mark.parametrize("kind", ["text", "images", "table and text", "table and image"])
def test_a_processors_batch_goes_in_as_it_is(trainer, kind, tmp_path):
    build, inputs = {
        "text": (bert, inputs_of(BATCH)),
        "images": (vit, {"pixel_values": torch.rand(16, 3, 8, 8)}),
        "table and text": (
            lambda: SemiStructured.beside(2, bert()),
            {**inputs_of(BATCH), "table": torch.rand(16, 2)},
        ),
        "table and image": (
            lambda: SemiStructured.beside(2, torch.nn.Linear(3, 1)),
            {"image": torch.rand(16, 3), "table": torch.rand(16, 2)},
        ),
    }[kind]
    labels = LABELS.masked_fill(torch.arange(16) < 5, -100)
    batch = type(BATCH)({**inputs, "labels": labels, "weights": torch.rand(16)})
    module = CPMModule(build(), CPMHead.from_outcomes(LABELS), lr=2e-5, head_lr=1e-2)
    run = trainer()
    run.fit(module, one(batch))
    close(module.head.shift.abs(), [1e-2], 1e-4)
    run.save_checkpoint(tmp_path / "one.ckpt")
    opened = CPMModule.load_from_checkpoint(
        tmp_path / "one.ckpt", backbone=build(), weights_only=True
    )
    expected = CPMModel(module.backbone, module.head).eval()(**batch)
    assert opened.head_lr == 1e-2
    close(
        trainer().validate(opened, one(batch), verbose=False)[0]["val_nll"], expected["loss"], 1e-6
    )
    for given in (batch, inputs):
        close(trainer().predict(opened, one(given))[0]["eta"], expected["logits"], 1e-6)
    close(opened(inputs).probs, module.head(expected["logits"]).probs, 1e-6)


def test_a_backbone_gets_keywords_only_if_it_names_them():
    class Named(torch.nn.Linear):
        def forward(self, features):
            return super().forward(features)

    class Whole(torch.nn.Linear):
        def forward(self, features):
            return super().forward(features["features"])

    x, head = torch.randn(16, 2), CPMHead.from_outcomes(LABELS)
    for kind, outcome in ((Named, "labels"), (Whole, "y")):
        backbone = kind(2, 1)
        loss = CPMModule(backbone, head).training_step({"features": x, outcome: LABELS, "id": 1}, 0)
        close(loss, head.nll(x @ backbone.weight.T + backbone.bias, LABELS), 1e-6)


@pytest.mark.parametrize("key", ["weight", "Weights", "sample_weight", "ofset", "position_id"])
def test_a_misspelt_key_is_not_ignored_in_silence(key):
    module = CPMModule(bert(), CPMHead.from_outcomes(LABELS))
    with pytest.warns(UserWarning, match=f"'{key}' is ignored"):
        module.training_step({**BATCH, key: torch.ones(16)}, 0)


def test_an_optimiser_keeps_its_own_rate_unless_the_module_has_one():
    assert rates(linear().configure_optimizers()) == [(3e-3, 0.01), (3e-3, 0)]
    assert rates(linear(optimizer=SGD).configure_optimizers()) == [(3e-3, 0.01), (3e-3, 0)]
    own = partial(SGD, lr=0.5, weight_decay=0.2)
    found = rates(linear(optimizer=own, head_lr=2).configure_optimizers())
    assert found == [(0.5, 0.2), (0.5, 0), (2, 0)]
    assert rates(linear(optimizer=own, lr=0.1).configure_optimizers()) == [(0.1, 0.2), (0.1, 0)]
    for options in (
        {"scheduler": lr_scheduler.ConstantLR, "decay_steps": 5},
        {"optimizer": SGD(linear().parameters())},
        {"scheduler_interval": "batch"},
        {"head_lr": "fast"},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            linear(**options)


@pytest.mark.parametrize(
    ("scheduler", "interval", "share"),
    [
        (partial(lr_scheduler.ExponentialLR, gamma=0.5), "epoch", 1 / 4),
        (partial(lr_scheduler.ExponentialLR, gamma=0.5), "step", 1 / 16),
        (partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.9), "epoch", 0.1),
    ],
)
def test_a_scheduler_lowers_every_rate(trainer, scheduler, interval, share):
    module = linear(lr=0.1, head_lr=1.0, scheduler=scheduler, scheduler_interval=interval)
    run, batches = trainer(2), DataLoader([(torch.randn(16, 2), LABELS)] * 2, None)
    run.fit(module, batches, batches)
    close([rate for rate, _ in rates(run.optimizers[0])], [0.1 * share, 0.1 * share, share])


def test_lightning_cli_builds_the_optimiser_and_the_scheduler(monkeypatch):
    def spec(path, **arguments):
        return {"class_path": path, "init_args": arguments}

    model = {
        "backbone": spec("torch.nn.Linear", in_features=2, out_features=1),
        "head": spec("torchcpm.CPMHead.from_outcomes", y=[1, 2, 3]),
        "head_lr": 0.3,
        "optimizer": spec("torch.optim.SGD", lr=0.2, momentum=0.9),
        "scheduler": spec("torch.optim.lr_scheduler.StepLR", step_size=3),
    }
    monkeypatch.setattr("sys.argv", ["train"])
    cli = LightningCLI(CPMModule, args={"model": model}, run=False, auto_configure_optimizers=False)
    made = cli.model.configure_optimizers()
    assert rates(made["optimizer"]) == [(0.2, 0), (0.2, 0), (0.3, 0)]
    assert made["lr_scheduler"]["scheduler"].step_size == 3
