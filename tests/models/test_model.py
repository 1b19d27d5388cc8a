"""CPMModel in a loop, and through a file."""

import copy
import json
import pickle

import pytest
import safetensors.torch
import torch
import transformers

from tests.support import close
from tests.tiny_models import bert, inputs_of, sentences, vit
from torchcpm import Censored, CPMHead, CPMModel

BATCH = sentences()
INPUTS, LABELS = inputs_of(BATCH), BATCH["labels"]


def graded(**options):
    head = CPMHead.from_outcomes(LABELS, **options)
    torch.nn.init.normal_(head.log_gaps)
    return CPMModel(bert(head.in_features), head)


def test_the_loss_is_that_of_the_labelled_rows():
    model, kept = graded(conditioning="scale"), torch.arange(16) % 3 > 0
    eta, labels = model.backbone(**INPUTS).logits, LABELS.masked_fill(~kept, -100)
    each = -model.head(eta).log_prob(LABELS)
    output = model(**INPUTS, labels=labels)
    assert list(output) == ["loss", "logits"] and list(model(**INPUTS)) == ["logits"]
    close(output["loss"], each[kept].mean(), 1e-6)
    weights, mask = torch.rand(16), torch.arange(16) < 9
    for shaped in (labels, labels[:, None]):
        loss = model(**INPUTS, labels=shaped, weights=weights, mask=mask)["loss"]
        close(loss, each @ (weights * kept * mask) / (weights * kept * mask).sum(), 1e-6)
    assert model(**INPUTS, labels=torch.full((16,), -100))["loss"] == 0
    close(model(**INPUTS, offset=weights)["logits"][:, 0], eta[:, 0] + weights, 1e-6)
    close(model(**INPUTS, labels=Censored(LABELS - 1, LABELS))["loss"], each.mean(), 1e-6)


def test_tokens_and_images_have_labels_too():
    head = CPMHead.from_outcomes(LABELS)
    model = CPMModel(bert(kind=transformers.BertForTokenClassification), head)
    real = INPUTS["attention_mask"].bool()
    labels = (INPUTS["input_ids"] // 2 - 1).masked_fill(~real, -100)
    output = model(**INPUTS, labels=labels)
    close(output["loss"], head.nll(output["logits"][real], labels[real]), 1e-6)
    with pytest.warns(UserWarning, match="lowest level is -100"):
        CPMModel(model.backbone, CPMHead.from_outcomes(labels))
    assert CPMModel(vit(), head).distribution(torch.rand(2, 3, 8, 8)).probs.shape == (2, 4)


def test_the_head_has_its_own_rate_and_no_decay():
    model = graded()
    optimiser = torch.optim.SGD(model.parameter_groups(1e-3, 0.5, weight_decay=0.1))
    model(**BATCH)["loss"].backward()
    before = {name: each.detach().clone() for name, each in model.named_parameters()}
    optimiser.step()
    for name, each in model.named_parameters():
        rate = 0.5 if name.startswith("head") else 1e-3
        decay = 0.1 * before[name] * (each.ndim > 1)
        close(each, before[name] - rate * (each.grad + decay), 1e-7)


def test_it_copies_pickles_compiles_and_exports():
    model = graded().eval()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(twin(**BATCH)["loss"], model(**BATCH)["loss"])
        twin.backbone.classifier.bias.data += 1
        close(twin(**INPUTS)["logits"], model(**INPUTS)["logits"] + 1, 1e-6)
    small, x = CPMModel(torch.nn.Linear(2, 1), model.head), torch.randn(16, 2)
    compiled = torch.compile(small, fullgraph=True, backend="eager")
    given = {"labels": LABELS, "weights": torch.rand(16)}
    close(compiled(x, **given)["loss"], small(x, **given)["loss"])
    close(torch.export.export(small, (x,)).module()(x)["logits"], small(x)["logits"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_one_call_saves_and_one_reopens(dtype, tmp_path):
    model = graded(link="probit", conditioning="full").to(dtype).eval()
    model.save_pretrained(tmp_path / "new" / "folder")
    opened = CPMModel.from_pretrained(tmp_path / "new" / "folder")
    assert not opened.training and opened.head.levels.tolist() == [1, 2, 3, 4]
    assert torch.equal(opened.distribution(**INPUTS).probs, model.distribution(**INPUTS).probs)


def test_tied_weights_are_saved_and_stay_tied(tmp_path):
    def tied():
        layers = torch.nn.Sequential(*(torch.nn.Linear(2, 2) for _ in range(2)))
        layers[1].weight = layers[0].weight
        return layers

    model, x = CPMModel(tied(), graded(conditioning="scale").head), torch.randn(3, 2)
    model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="pass it as backbone="):
        CPMModel.from_pretrained(tmp_path)
    with pytest.raises(ValueError, match="differs from the saved one"):
        CPMModel.from_pretrained(tmp_path, torch.nn.Linear(2, 2))
    opened = CPMModel.from_pretrained(tmp_path, tied())
    assert opened.backbone[0].weight is opened.backbone[1].weight
    close(opened.distribution(x).mean, model.distribution(x).mean)


def test_a_file_cannot_name_code_and_damage_is_reported(tmp_path):
    model, path = graded(), tmp_path / "model.safetensors"

    def opened(**header):
        metadata = {"torchcpm": json.dumps({"version": 1, **header})}
        safetensors.torch.save_file(model.state_dict(), path, metadata)
        return CPMModel.from_pretrained(tmp_path)

    recipe = {"kind": "transformers", "class": "BertForSequenceClassification"}
    config = {**json.loads(model.config.to_json_string()), "attn_implementation": "no such thing"}
    assert opened(backbone={**recipe, "config": config}).config._attn_implementation == "sdpa"
    with pytest.raises(ValueError, match="cannot be built here"):
        opened(backbone={**recipe, "class": "BertConfig", "config": config})
    with pytest.raises(ValueError, match="newer format"):
        opened(version=2)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="is damaged"):
        CPMModel.from_pretrained(tmp_path)
    with pytest.raises(ValueError, match="does not exist"):
        CPMModel.from_pretrained(tmp_path / "absent")


def test_mistakes_are_named():
    model = graded()
    for wrong, meant in (("weight", "weights"), ("wieghts", "weights"), ("label", "labels")):
        with pytest.warns(UserWarning, match=f"'{wrong}' is ignored.*'{meant}'"):
            model(**INPUTS, **{wrong: LABELS})
    with pytest.raises(ValueError, match="with no logits"):
        CPMModel(model.backbone.bert, model.head)(**BATCH)
    with pytest.raises(ValueError, match=r"takes \(\.\.\., 1\)"):
        CPMModel(bert(4), model.head)(**BATCH)
    with pytest.raises(ValueError, match="a module and then a head"):
        CPMModel(model.head, model.backbone)
    with pytest.raises(ValueError, match="head_lr is -1"):
        model.parameter_groups(head_lr=-1)
