"""CPMModel under Trainer, Accelerate and PEFT."""

import accelerate
import pytest
import torch
import transformers
from torch.utils.data import default_collate

from tests.support import close
from tests.tiny_models import bert, inputs_of, rows_of, sentences
from torchcpm import Censored, CPMHead, CPMModel, SemiStructured

pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory", "ignore:.*gradient_checkpointing")
BATCH = sentences()
INPUTS, LABELS = inputs_of(BATCH), BATCH["labels"]


@pytest.fixture(autouse=True)
def _fresh_accelerator():
    yield
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)


def graded():
    return CPMModel(bert(), CPMHead.from_outcomes(LABELS))


def trained(model, rows, folder, collate=None, **options):
    quiet = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "max_steps": 2}
    arguments = transformers.TrainingArguments(folder, **{**quiet, **options})
    optimiser = torch.optim.SGD(model.parameter_groups(0.1, 0.5))
    trainer = transformers.Trainer(
        model, arguments, collate, rows, rows, optimizers=(optimiser, None)
    )
    trainer.train()
    return trainer


def test_trainer_keeps_the_backbones_columns_and_its_checkpoints_open(tmp_path):
    model, rows = graded(), [{**row, "text": "unused"} for row in rows_of(BATCH)]
    each_step = {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1}
    trainer = trained(
        model, rows, tmp_path, load_best_model_at_end=True, gradient_checkpointing=True, **each_step
    )
    assert model.head.shift != 0 and model.backbone.is_gradient_checkpointing
    predicted, expected = trainer.predict(rows), model.eval()(**BATCH)
    close(predicted.predictions, expected["logits"], 1e-6)
    close(predicted.metrics["test_loss"], expected["loss"], 1e-6)
    opened = CPMModel.from_pretrained(trainer.state.best_model_checkpoint, bert())
    close(opened(**BATCH)["loss"], expected["loss"], 1e-6)


def test_trainer_accumulates_to_one_large_batch_despite_ignored_labels(tmp_path):
    rows = rows_of({**BATCH, "labels": LABELS.masked_fill(torch.arange(16) % 3 > 0, -100)})
    found = []
    for size in (16, 2):
        steps = {"per_device_train_batch_size": size, "gradient_accumulation_steps": 16 // size}
        model = trained(graded(), rows, tmp_path, **steps).model
        found.append(torch.nn.utils.parameters_to_vector(model.parameters()))
    close(*found, 1e-6)


def test_trainer_takes_censored_labels(tmp_path):
    batch = {**BATCH, "labels": Censored(LABELS - 2, LABELS)}
    trainer = trained(graded(), rows_of(batch), tmp_path, default_collate)
    close(trainer.evaluate()["eval_loss"], trainer.model(**batch)["loss"], 1e-6)


def test_accelerate_mixes_precision():
    accelerator, model = accelerate.Accelerator(cpu=True, mixed_precision="bf16"), graded()
    expected = model(**BATCH)["loss"]
    model = accelerator.prepare(model)
    loss = model(**BATCH)["loss"]
    accelerator.backward(loss)
    close(loss, expected, 1e-2)
    assert model.head.log_gaps.grad.any()
    plain = accelerator.unwrap_model(model, keep_fp32_wrapper=False)
    close(plain(**BATCH)["loss"], expected)


def test_lora_on_the_backbone_trains_and_reopens(tmp_path):
    peft = pytest.importorskip("peft")
    backbone = peft.get_peft_model(bert(), peft.LoraConfig(task_type="SEQ_CLS", r=2))
    model = CPMModel(backbone, CPMHead.from_outcomes(LABELS))
    trainer = trained(model, rows_of(BATCH), tmp_path)
    expected = model.eval()(**BATCH)
    close(trainer.predict(rows_of(BATCH)).predictions, expected["logits"], 1e-7)
    model.save_pretrained(tmp_path / "saved")
    opened = CPMModel.from_pretrained(tmp_path / "saved")
    assert model.head.shift != 0 and torch.equal(opened(**BATCH)["loss"], expected["loss"])


@pytest.mark.parametrize("task", [None, "SEQ_CLS"])
def test_lora_on_the_whole_model_must_list_the_head(task, tmp_path):
    peft = pytest.importorskip("peft")

    def adapted(*kept):
        options = {"target_modules": ["query"], "modules_to_save": list(kept), "task_type": task}
        return peft.get_peft_model(graded(), peft.LoraConfig(**options))

    with pytest.warns(UserWarning, match="PEFT has frozen the head"):
        adapted("classifier")(**BATCH)
    model = trained(adapted("classifier", "head"), rows_of(BATCH), tmp_path).model.eval()
    model.save_pretrained(tmp_path / "adapter")
    opened = peft.PeftModel.from_pretrained(graded(), tmp_path / "adapter")
    assert opened.head.shift != 0
    close(opened.distribution(**INPUTS).probs, model.distribution(**INPUTS).probs)


def test_a_table_beside_a_text_trains_at_the_heads_rate_and_reopens(tmp_path):
    model = CPMModel(SemiStructured.beside(["age"], bert()), CPMHead.from_outcomes(LABELS))
    assert model.parameter_groups()[-1]["params"][-1] is model.backbone.raw_beta
    batch = {**BATCH, "table": LABELS[:, None] - 2.5}
    trained(model, rows_of(batch), tmp_path).model.eval().save_pretrained(tmp_path)
    opened = CPMModel.from_pretrained(tmp_path)
    assert opened.backbone.odds_ratios(opened.head)["age"] > 1.1
    assert opened(**batch)["loss"] == model(**batch)["loss"]
