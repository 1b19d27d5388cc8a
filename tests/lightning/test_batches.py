"""Sequences, images, masks and batches of any form."""

import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import torchcpm
from tests.support import NoFloat64, close, simulate
from torchcpm import Censored, metrics
from torchcpm.lightning import CPMModule, TableDataModule, TabularCPM

X, Y = simulate(60)
X, KEEP = X.float(), torch.arange(5) <= torch.arange(12)[:, None] % 5
PADDED = {
    "x": X.view(12, 5, 2).masked_fill(~KEEP[..., None], torch.nan),
    "y": Y.view(12, 5).masked_fill(~KEEP, torch.nan),
    "offset": X[:, 0].view(12, 5).masked_fill(~KEEP, torch.nan),
    "mask": KEEP,
}


def module(kind=torchcpm.CPMHead, outcomes=Y, **options):
    torch.manual_seed(0)
    head = kind.from_outcomes(outcomes, **options)
    return CPMModule(torch.nn.Linear(2, head.in_features), head)


def one(batch):
    return DataLoader([batch], None)


@pytest.mark.parametrize("kind", [torchcpm.CPMHead, torchcpm.SmoothCPMHead])
@pytest.mark.parametrize("conditioning", ["shift", "scale"])
@pytest.mark.parametrize("censored", [False, True])
def test_padded_sequences_train_and_score_as_their_rows(trainer, kind, conditioning, censored):
    y = PADDED["y"]
    padded = {**PADDED, "y": Censored.from_events(y, y < 3, mask=KEEP) if censored else y}
    rows = (padded["x"][KEEP], padded["y"][KEEP], None, padded["offset"][KEEP])
    found = []
    for batch in (padded, rows):
        model = module(kind, conditioning=conditioning)
        trainer(3).fit(model, one(batch), one(batch))
        found.append(pd.Series(trainer().test(model, one(batch), verbose=False)[0]))
    assert len(found[0]) == (3 if censored else 5)
    close(*found, 1e-5)


@pytest.mark.parametrize("shape", [(3, 20), (3, 4, 5)])
def test_predictions_keep_the_batchs_shape(trainer, shape):
    model, calls = module(), []
    model.head.register_forward_pre_hook(lambda *_: calls.append(1))
    (shaped,), (flat,) = (trainer().predict(model, one({"x": x})) for x in (X.view(*shape, 2), X))
    close(shaped["quantiles"], flat["quantiles"].view(*shape, 3))
    close(shaped["mean"], flat["mean"].view(shape))
    assert len(calls) == 2


def test_a_backbone_can_take_the_dict_and_unpack_can_be_overridden(trainer):
    class Tokens(torch.nn.Linear):
        def forward(self, batch):
            assert set(batch) == {"tokens", "mask"}
            return super().forward(batch["tokens"])[..., 0]

    class Renaming(CPMModule):
        def unpack(self, batch):
            return {"tokens": batch["input"], "y": batch["label"], "mask": batch["label"] > 0}

    model = Renaming(Tokens(2, 1), torchcpm.CPMHead.from_outcomes(Y))
    batch = {"input": X.view(12, 5, 2), "label": PADDED["y"]}
    (scores,) = trainer().validate(model, one(batch), verbose=False)
    eta = model.backbone({"tokens": X, "mask": None})
    close(scores["val_nll"], model.head.nll(eta, Y, mask=KEEP.flatten()), 1e-6)
    with pytest.raises(ValueError, match=r"override the module's unpack"):
        trainer().validate(module(), one(batch))


def test_the_logged_metrics_suit_the_outcome(trainer):
    def logged(model, **batch):
        return trainer().test(model, one({"x": X, **batch}), verbose=False)[0]

    model, q = module(), torch.arange(1, 20) / 20
    scores, dist = logged(model, y=Y), model(X)
    close(scores["test_quantile_loss"], metrics.quantile_loss(dist.icdf(q[:, None]).T, Y, q), 1e-5)
    gaps = metrics.calibration(*dist.probability_range(Y), q) - q
    close(scores["test_calibration_error"], gaps.abs().mean(), 1e-5)
    entered = logged(model, y=Y, entry=Y / 2)
    assert list(entered) == ["test_nll"]
    close(entered["test_nll"], model.head.nll(model.backbone(X), Y, entry=Y / 2), 1e-6)
    grades = pd.qcut(Y.numpy(), 3)
    model, codes = module(outcomes=grades), torch.tensor(grades.codes)
    close(logged(model, y=codes)["test_accuracy"], (model(X).mode == codes).double().mean(), 1e-6)


@pytest.mark.parametrize(
    "options", [{"head": "step"}, {"head": "smooth"}, {"ensemble": {"max_steps": 5}}], ids=str
)
def test_a_table_model_predicts_ratings_as_ratings(trainer, options):
    ratings = pd.Categorical(pd.qcut(Y.numpy(), 3, [1, 2, 5]), [1, 2, 3, 5], ordered=True)
    table = pd.DataFrame({"x": X[:, 1], "y": ratings})
    model, tables = TabularCPM(**options), TableDataModule(table, "y")
    trainer().fit(model, tables)
    dist = model.predict_distribution(table)
    close(dist.cdf(2), dist.probs[:, :2].sum(1), 1e-6)
    close(dist.log_prob(torch.tensor([[1], [2], [3], [5]])).exp().sum(0), torch.ones(60), 1e-6)
    (batch,) = trainer().predict(model, datamodule=tables)
    assert batch["quantiles"][:, -1].tolist() == [5] * len(tables.splits["test"])


def test_a_device_without_float64_gets_a_float32_head_and_batches(trainer, monkeypatch):
    monkeypatch.setattr(torchcpm.lightning.module, "lacks_float64", lambda device: True)
    model = module()
    trainer().fit(model, one(PADDED), one(PADDED))
    batch, model.trainer = model.on_before_batch_transfer(PADDED, 0), None
    with NoFloat64():
        model.training_step(batch, 0).backward()
        model.test_step(batch, 0)
        assert model.predict_step(X)["mean"].isfinite().all()
    assert trainer().test(model, one(PADDED), verbose=False)[0]["test_nll"] > 0
