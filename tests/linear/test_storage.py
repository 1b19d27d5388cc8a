import copy
import inspect
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

import torchcpm
from tests.support import ROOT, censor, close, simulate
from torchcpm.lightning import TabularCPM
from torchcpm.linear import storage

SAVED = ROOT / "tests" / "saved"


@pytest.fixture
def data():
    X, y = simulate(150)
    rows, index = censor(y, "mixed"), np.arange(150)
    columns = {"y": y, "low": rows.low, "high": rows.high, "my x": X[:, 1], "x": X[:, 1] ** 2}
    frame = pd.DataFrame(columns).assign(g=["b", "c", "a"] * 50, k=index % 4, id=index % 50)
    return frame.assign(band=pd.qcut(frame["y"], 4)).set_axis([f"row {i}" for i in index])


def tables(fit, new, y):
    return [
        fit.coef_table(),
        fit.anova(),
        fit.residuals(),
        fit.quantile(new, [0.2, 0.7]),
        fit.cdf(new, y, simultaneous=True),
    ]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ rcs(`my x`, 4) * g + C(k)", {"bounds": (0.3, 9)}),
        ("Censored(low, high) ~ np.log1p(x) + I(x**2 > 1)", {"cluster": "id", "link": "probit"}),
        ("y ~ bs(x, df=4) + poly(k, 2) + scale(id)", {"weights": "k", "ridge": 1}),
        ("band ~ cr(x, df=3, constraints='center') + C(g, contr.treatment('b'))", {"offset": "k"}),
        ("y ~ 1", {"robust": True}),
    ],
)
def test_a_fit_survives_saving_pickling_and_copying(data, formula, options, tmp_path, device):
    fit = torchcpm.fit_formula(formula, data, device=device, **options)
    y = fit.labels[1] if fit.labels else 2.0
    expected = tables(fit, data[:3], y)
    fit.save(tmp_path / "fit")
    for twin in (
        torchcpm.load(tmp_path / "fit", device),
        pickle.loads(pickle.dumps(fit)),
        copy.deepcopy(fit),
    ):
        assert twin.summary() == fit.summary()
        for got, want in zip(tables(twin, data[:3], y), expected, strict=True):
            pd.testing.assert_frame_equal(pd.DataFrame(got), pd.DataFrame(want), rtol=1e-12)


def test_files_of_format_1_always_open():
    expected = json.loads((SAVED / "expected.json").read_text())
    new = pd.DataFrame(expected["new"])
    close(
        torchcpm.load(SAVED / "fit-1.cpm").quantile(new, 0.8)[["estimate", "upper"]],
        expected["fit"],
    )
    for name in ("step", "smooth"):
        head = torchcpm.Head.from_state_dict(torch.load(SAVED / f"{name}-1.pt", weights_only=True))
        close(head(torch.ones(1, head.in_features) / 4).log_prob(1.0), expected[name], 1e-6)
    dist = TabularCPM.load(SAVED / "tabular-1.ckpt").predict_distribution(new)
    close(dist.cdf(1.0), expected["tabular"], 1e-5)


def rewritten(path, change=lambda text: text, replace=None):
    with zipfile.ZipFile(path) as source:
        members = {name: source.read(name) for name in source.namelist()}
    members["content.json"] = change(members["content.json"].decode())
    with zipfile.ZipFile(path, "w") as target:
        for name, content in {**members, **(replace or {})}.items():
            target.writestr(name, content)
    return path


@pytest.fixture
def path(data, tmp_path):
    torchcpm.fit_formula("y ~ sqrt(x)", data).save(tmp_path / "fit")
    return tmp_path / "fit"


def test_truncated_foreign_and_newer_files_are_refused(path):
    whole, pickled = path.read_bytes(), io.BytesIO()
    np.save(pickled, np.array([print], dtype=object))
    with pytest.raises(ValueError, match="damaged"):
        torchcpm.load(rewritten(path, replace={"0.npy": pickled.getvalue()}))
    with pytest.raises(ValueError, match=r"newer format 9.*Upgrade"):
        torchcpm.load(rewritten(path, lambda text: text.replace('"version": ', '"version": 9')))
    flipped = whole[:-3000] + bytes([whole[-3000] ^ 1]) + whole[-2999:]
    for content in (
        whole[: len(whole) // 2],
        flipped,
        b"",
        b"x,y\n",
        (SAVED / "step-1.pt").read_bytes(),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a torchcpm model file"):
            torchcpm.load(path)


@pytest.mark.parametrize(
    "code",
    [
        "print(x)",
        "__import__('os').getcwd()",
        "x.to_csv('out')",
        "np.load('out')",
        "sqrt(x.__class__)",
        "I([y for y in x])",
        "I(x + 9**9**9)",
        "C(x, open)",
        "scale(x, _context=x)",
        "scale(x, '\"+print(1)+\"')",
        "np.log.__call__(x)",
        "I(f'{print(1)}')",
    ],
)
def test_a_stored_formula_cannot_run_code(path, code):
    rewritten(path, lambda text: text.replace("sqrt(x)", json.dumps(code)[1:-1]))
    with pytest.raises(ValueError, match="trust_formula=True"):
        torchcpm.load(path)


def test_the_caller_can_opt_in_to_other_functions(data, tmp_path):
    context = {"half": lambda values: values / 2}
    fit = torchcpm.fit_formula("y ~ half(x)", data, context=context)
    fit.save(tmp_path / "fit")
    assert (
        torchcpm.load(tmp_path / "fit", trust_formula=True, context=context)
        .mean(data)
        .equals(fit.mean(data))
    )


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    fit, before = torchcpm.load(path), path.read_bytes()

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_the_schema_names_every_field_and_keeps_its_saved_names():
    unsaved = {}
    for record in storage.SCHEMA.values():
        arguments = set(inspect.signature(record.kind).parameters)
        saved = set(record.attributes.values())
        assert saved <= arguments, record.kind
        if others := arguments - saved - {record.given}:
            unsaved[record.kind.__name__] = others
    assert unsaved == {
        "CutpointSystem": {"band", "smooth_band"},
        "Levels": {"match_float32"},
        "Model": {"pooled"},
        "RowlessModel": {"pooled"},
        "Solution": {"eliminated"},
    }
    pinned = json.loads((ROOT / "tests" / "saved" / "schema-4.json").read_text())
    assert {name: list(storage.SCHEMA[name].attributes) for name in pinned} == pinned
