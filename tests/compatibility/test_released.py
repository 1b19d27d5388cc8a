"""What a release saved still opens, and what it offered is still offered."""

import copy
import importlib
import io
import json
import pickle

import numpy as np
import pytest
import torch

import torchcpm
from tests.compatibility.interface import interface
from tests.compatibility.questions import NEW, answers, opened
from tests.support import ROOT, close
from torchcpm import legacy

SAVED = ROOT / "tests" / "saved"
RECORDED = {
    path.parent / name: expected
    for path in sorted(SAVED.glob("*/answers.json"))
    for name, expected in json.loads(path.read_text()).items()
}
BINNED = ("coarse", "binned", "varying")


def is_corrected(path, question):
    """The recorded answers that were wrong, and that other tests hold to the right ones."""
    if path.parent.name != "format-3":
        return False
    # These treated a bin as a value; and an SD's interval once counted no groups without rows.
    from_bins = question in ("cdf", "quantile", "A") and any(kind in path.name for kind in BINNED)
    return from_bins or (question == "variances" and path.name.startswith("fit-intercepts-"))


@pytest.mark.filterwarnings("ignore:max_levels binned")
@pytest.mark.parametrize("name", ["plain", "clusters", "scale", "strata", "intercepts"])
def test_a_released_coarse_file_has_limits_that_cover_the_whole_fits_answers(name):
    whole, coarse = (opened(SAVED / f"format-3/fit-{name}{form}.cpm") for form in ("", "-coarse"))
    for ask in (
        lambda fit: fit.quantile(NEW, [0.3, 0.9], method="discrete"),
        lambda fit: fit.cdf(NEW, [1, 2]),
    ):
        found, expected = ask(coarse), ask(whole)["estimate"]
        assert (found["lower"] <= expected + 1e-9).all() and (
            expected <= found["upper"] + 1e-9
        ).all()
    if name == "intercepts":
        close(coarse.coef_table(part="random"), whole.coef_table(part="random"))


@pytest.mark.parametrize("path", RECORDED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_saved_object_answers_as_it_did(path):
    thing = opened(path)
    tolerance = 1e-9 if path.name.startswith("fit") else 1e-5
    for twin in (thing, pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing)):
        found = answers(twin)
        for name, expected in RECORDED[path].items():
            if is_corrected(path, name):
                assert name in found
                continue
            if np.asarray(expected).dtype.kind == "f":
                close(found[name], expected, tolerance)
            else:
                assert found[name] == expected, name


def breaks(recorded, current):
    """The recorded names that are gone, or whose arguments a released call no longer fits."""

    def kept(name, before):
        after = current.get(name)
        if after is None or [each for each in after if each in before] != before:
            return False
        if " " in name:
            return True
        by_position = [each for each in before if each[1]]
        added = [each for each in after if each not in before]
        return after[: len(by_position)] == by_position and all(
            each[2] != "required" for each in added
        )

    return [name for name, before in recorded.items() if not kept(name, before)]


def test_public_names_arguments_and_flags_only_grow():
    current = interface()
    for path in SAVED.glob("*/interface.json"):
        recorded = json.loads(path.read_text())
        assert len(recorded) > 100 and not breaks(recorded, current)


def test_each_kind_of_break_would_be_noticed():
    a, b, c = ["a", True, "required"], ["b", True, "1"], ["c", True, "None"]
    recorded = {"f": [a, b]}
    assert not breaks(recorded, {"f": [a, b, c], "g": []})
    for changed in (
        [a],
        [b, a],
        [a, c, b],
        [a, ["b", True, "2"]],
        [a, b, ["c", False, "required"]],
    ):
        assert breaks(recorded, {"f": changed}) == ["f"]
    assert breaks(recorded, {}) == ["f"]


@pytest.mark.parametrize("old", legacy.MOVED)
def test_a_module_that_moved_still_imports(old):
    module = importlib.import_module(f"torchcpm.{old}")
    for home in legacy.MOVED[old].split():
        for name in vars(importlib.import_module(f"torchcpm.{home}")):
            assert name.startswith("__") or hasattr(module, name)
    assert not hasattr(module, "never_there")


def test_released_censored_rows_load_without_unpickling():
    assert torch.load(SAVED / "0.1.0/censored.pt", weights_only=True).low.tolist() == [0, 1]


class NameRecorder(pickle.Unpickler):
    def __init__(self, thing):
        super().__init__(io.BytesIO(pickle.dumps(thing)))
        self.modules = set()

    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


@pytest.mark.parametrize("pattern", ["fit-*.pickle", "head-*.pt", "estimator-*.joblib"])
def test_a_new_pickle_names_no_internal_class(pattern):
    for path in SAVED.glob(f"*/{pattern}"):
        reader = NameRecorder(opened(path))
        reader.load()
        assert {name for name in reader.modules if "torchcpm" in name} == {"torchcpm.pickling"}


def test_a_newer_pickle_is_refused(monkeypatch):
    head = torchcpm.CPMHead.from_outcomes([1, 2])
    with monkeypatch.context() as patch:
        patch.setattr(torchcpm.Head, "_state_version", 99)
        newer = pickle.dumps(head)
    with pytest.raises(ValueError, match=r"newer format 99.*Upgrade"):
        pickle.loads(newer)


class OwnHead(torchcpm.CPMHead):
    pass


def test_a_pickle_keeps_a_users_subclass_and_notes():
    head, fit = OwnHead.from_outcomes([1, 2]), opened(SAVED / "0.1.0/fit-matrix.cpm")
    head.note = fit.note = "mine"
    head, fit = pickle.loads(pickle.dumps((head, fit)))
    assert type(head) is OwnHead and head.note == fit.note == "mine"
