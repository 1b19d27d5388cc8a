"""A head survives each usual way of deferring, emptying and reloading weights."""

import copy
import pickle

import lightning
import numpy as np
import pytest
import torch
from accelerate import init_empty_weights, load_checkpoint_and_dispatch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from transformers import PreTrainedConfig, PreTrainedModel

import torchcpm
from torchcpm import CPMHead, Head, SmoothCPMHead
from torchcpm.lightning import CPMModule

Y = np.random.default_rng(0).lognormal(size=60).round(2) + 100
HEADS = {
    "step": lambda: CPMHead.from_outcomes(Y.tolist(), "probit", (100.3, None)),
    "binned": lambda: CPMHead.from_outcomes(
        torchcpm.Censored.from_events(Y, Y < 103), max_levels=6, conditioning="full"
    ),
    "smooth": lambda: SmoothCPMHead.from_outcomes(Y, conditioning="scale", support=(0, None)),
    "float32": lambda: CPMHead.from_outcomes(Y, "loglog", compute_dtype=torch.float32),
    # The size of the last, so that only the contents tell them apart.
    "lookalike": lambda: CPMHead.from_outcomes(Y + 1, "probit", compute_dtype=torch.float32),
}


@pytest.fixture(params=list(HEADS)[:4])
def name(request):
    return request.param


def trained(head):
    for parameter in head.parameters():
        nn.init.normal_(parameter, std=0.3)
    return head


def assert_same(head, expected):
    eta = torch.linspace(-1, 1, 60 * expected.in_features).view(60, -1)
    assert torch.equal(head.nll(eta, Y, reduction="none"), expected.nll(eta, Y, reduction="none"))
    assert torch.equal(head(eta).icdf(0.4), expected(eta).icdf(0.4))
    assert head.state_dict().keys() == expected.state_dict().keys()
    assert all(parameter.requires_grad for parameter in head.parameters())


class Config(PreTrainedConfig):
    model_type = "rater"


class Rater(PreTrainedModel):
    config_class = Config

    def __init__(self, config, head=None):
        super().__init__(config)
        self.layer = nn.Linear(2, 2)
        if head is not None:
            self.head = HEADS[head]()
            self.semi = torchcpm.SemiStructured([0, 1], [1], nn.Linear(1, 1))
        self.post_init()


class ResettingRater(Rater):
    def _init_weights(self, module):
        if isinstance(module, Head):
            module.reset_parameters()


@pytest.fixture
def dirty_memory(monkeypatch):
    """Fresh memory is often zeros, which would pass for a head's first parameters."""
    monkeypatch.setattr(torch, "empty_like", lambda like, **kw: torch.full_like(like, 77, **kw))


@pytest.mark.usefixtures("dirty_memory")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("kind", [Rater, ResettingRater])
def test_from_pretrained_gives_the_built_head_and_then_the_saved_one(name, kind, dtype, tmp_path):
    Rater(Config()).save_pretrained(tmp_path / "backbone")
    model = kind.from_pretrained(tmp_path / "backbone", head=name, dtype=dtype)
    assert_same(model.head, HEADS[name]())
    assert not model.semi.raw_beta.any()
    trained(model.head), trained(model.semi)
    model.save_pretrained(tmp_path / "tuned")
    loaded = kind.from_pretrained(tmp_path / "tuned", head=name, dtype=dtype)
    assert_same(loaded.head, model.head)
    assert torch.equal(loaded.semi.raw_beta, model.semi.raw_beta)


@pytest.mark.usefixtures("dirty_memory")
def test_a_saved_head_replaces_the_built_one_whole_or_not_at_all(tmp_path):
    model = Rater(Config(), "float32")
    trained(model.head)
    model.save_pretrained(tmp_path)
    assert_same(Rater.from_pretrained(tmp_path, head="lookalike").head, model.head)
    other = Rater.from_pretrained(tmp_path, head="step", ignore_mismatched_sizes=True)
    assert_same(other.head, HEADS["step"]())


def test_a_trained_head_is_not_reset_by_joining_a_model(name):
    head, model = trained(HEADS[name]()), Rater(Config())
    head.shift = nn.Parameter(torch.ones(1))
    model.head = copy.deepcopy(head)
    model.head.shift = nn.Parameter(torch.ones(1))
    model.init_weights()
    assert_same(model.head, head)


def under(context):
    def build(make):
        with context():
            return make()

    return build


class Holder(nn.Module):
    def __init__(self, make, device):
        super().__init__()
        self.head = make().to(device)


DEFERRED = {
    "plain": lambda make: make(),
    "default device": under(lambda: torch.device("meta")),
    "moved": lambda make: make().to("meta"),
    "copied": lambda make: pickle.loads(pickle.dumps(copy.deepcopy(make().to("meta")))),
    "accelerate": under(init_empty_weights),
    "accelerate's buffers": under(lambda: init_empty_weights(include_buffers=True)),
    "fabric": under(
        lambda: lightning.Fabric(accelerator="cpu", precision="bf16-true").init_module(True)
    ),
    "skip_init": lambda make: nn.utils.skip_init(Holder, make).head,
}


@pytest.mark.usefixtures("dirty_memory")
@pytest.mark.parametrize("way", DEFERRED)
def test_a_deferred_head_comes_back_as_built_or_as_saved(name, way):
    make, saved = HEADS[name], trained(HEADS[name]())
    emptied = nn.Sequential(DEFERRED[way](make)).to_empty(device="cpu")[0]
    assert_same(emptied, make())
    emptied.load_state_dict(saved.state_dict())
    assert_same(emptied, saved)
    assigned = DEFERRED[way](make)
    assigned.load_state_dict(copy.deepcopy(saved.state_dict()), assign=True)
    assert_same(assigned, saved)
    for tensor in assigned.state_dict().values():
        tensor.fill_(torch.nan)
    assigned.reset_parameters()
    assert_same(assigned, make())


def test_accelerate_loads_a_head_and_may_not_round_its_levels(tmp_path):
    saved, path = trained(HEADS["float32"]()), str(tmp_path / "weights.bin")
    torch.save(nn.Sequential(saved).state_dict(), path)

    def load(name, **options):
        empty = nn.Sequential(DEFERRED["accelerate"](HEADS[name]))
        return load_checkpoint_and_dispatch(empty, path, {"": "cpu"}, **options)[0]

    assert_same(load("lookalike"), saved)
    assert torch.equal(load("float32", dtype=torch.bfloat16).levels, saved.levels)
    with pytest.raises(ValueError, match=r"cast to torch\.bfloat16"):
        load("lookalike", dtype=torch.bfloat16).nll(torch.zeros(60), Y)


def test_what_cannot_be_rebuilt_is_refused():
    with torch.device("meta"), pytest.raises(ValueError, match="meta device"):
        CPMHead.from_outcomes(torch.arange(3))
    head = HEADS["step"]()
    head.settings = torch.zeros_like(head.settings)
    with pytest.raises(ValueError, match="reset_parameters"):
        head(torch.zeros(1))
    head.reset_parameters()
    assert_same(head, HEADS["step"]())
    with pytest.raises(ValueError, match="has no 'shift'"):
        Head.from_state_dict(dict(head.named_buffers()))
    with pytest.raises(ValueError, match="further_settings has no 'count'"):
        CPMHead(head._levels(), head._cutpoints(), "logit", further_settings={"count": True})


class Deferred(CPMModule):
    def __init__(self):
        super().__init__(nn.Identity())

    def configure_model(self):
        self.backbone, self.head = nn.Linear(1, 1), HEADS["step"]()


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_lightning_may_make_the_head_in_configure_model(tmp_path):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer, model = lightning.Trainer(accelerator="cpu", max_epochs=1, **quiet), Deferred()
    trainer.fit(model, DataLoader(TensorDataset(torch.randn(60, 1), torch.tensor(Y)), 30))
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    with trainer.init_module(empty_init=True):
        loaded = Deferred.load_from_checkpoint(tmp_path / "run.ckpt")
    assert model.head.shift.any()
    assert_same(loaded.head, model.head)
