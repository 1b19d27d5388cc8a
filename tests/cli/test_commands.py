import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torchcpm
from tests.linear.mixed_models import grouped
from tests.linear.wider_models import OPTIONS, fit_with, study
from tests.support import REFERENCE, ROOT, close

TIES = pd.read_csv(REFERENCE / "ties.csv")


@pytest.mark.parametrize(
    "name", ["bounds-wide", "weights", "offset", "cluster", "interval-censored"]
)
def test_json_matches_r(run, name):
    case = json.loads((REFERENCE / f"{name}.json").read_text())
    outcome = "Censored(low, high)" if "censored" in name else "y"
    flags = [
        word
        for key in ("link", "bounds", "weights", "offset", "cluster")
        if key in case
        for word in (f"--{key}", *np.atleast_1d(case[key]))
    ]
    status, out, err = run(
        "fit", REFERENCE / case["data"], "--formula", f"{outcome} ~ x1 + x2", "--json", *flags
    )
    result = json.loads(out)
    assert (status, err) == (0, "")
    close(result["loglik"], case["expect"]["loglik"])
    close([row["se"] for row in result["coefficients"]], case["expect"]["se"], 1e-6)


def test_pooled_fits_predict(run):
    pooled = torchcpm.PooledFit(torchcpm.fit_formula("y ~ x1", TIES[k::2]) for k in (0, 1))
    pooled.save("pooled.cpm")
    out = run("predict", "pooled.cpm", "ties.csv", "--exceedance", 2, "--mean")[1]
    close(pd.read_csv(io.StringIO(out))["above_2_upper"], pooled.exceedance(TIES, 2)["upper"])


def test_laboratory_text_is_an_outcome(run):
    text = json.loads(run("fit", "ties.csv", "--formula", "lab ~ x1", "--json")[1])
    bounded = run("fit", "ties.csv", "--formula", "y ~ x1", "--bounds", 0.9, "inf", "--json")[1]
    close(text["loglik"], json.loads(bounded)["loglik"], 1e-12)
    assert text["n_censored"]["left"] == (TIES["y"] < 1).sum()


@pytest.mark.filterwarnings("ignore:The outcome has too many ties")
@pytest.mark.slow
def test_predictions_in_a_new_process_equal_the_librarys(run):
    assert (
        "Log-likelihood" in run("fit", "ties.csv", "--formula", "y ~ rcs(x2, 3)", "--save", "m")[1]
    )
    command = [
        sys.executable,
        "-m",
        "torchcpm",
        "predict",
        "m",
        "ties.csv",
        "--mean",
        "--exceedance",
        "2",
    ]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    table, fit = pd.read_csv(io.StringIO(out)), torchcpm.fit_formula("y ~ rcs(x2, 3)", TIES)
    close(table["median_upper"], fit.quantile(TIES)["upper"], 1e-12)
    close(table["mean_lower"], fit.mean(TIES)["lower"], 1e-12)
    close(table["above_2"], fit.exceedance(TIES, 2)["estimate"], 1e-12)


def test_text_categories_are_ordered_by_a_flag_and_written_as_text(run):
    run(
        "fit",
        "ties.csv",
        "--formula",
        "grade ~ x1",
        "--order",
        "low",
        "mid",
        "=high",
        "--save",
        "m",
    )
    assert (
        run("predict", "m", "ties.csv", "--quantiles", 0.99, "--keep", "grade", "--output", "out")[
            0
        ]
        == 0
    )
    assert set(pd.read_csv("out")["q0.99"]) == {"'=high"}


def test_codes_keep_their_spelling_from_fit_to_prediction(run):
    rows = np.arange(len(TIES))
    data = TIES.assign(
        code=np.array(["250.1", "250.10", "07"])[rows % 3],
        row=[f"{i:05}" for i in rows],
        pain=np.where(TIES["y"] > 3, "2", np.where(TIES["y"] > 1, "1", "none")),
    )
    data.to_csv("codes.csv", index=False)
    data[1::3].to_csv("new.csv", index=False)
    order = ["none", "1", "2"]
    run("fit", "codes.csv", "--formula", "pain ~ C(code)", "--order", *order, "--save", "m")
    out = run("predict", "m", "new.csv", "--exceedance", "none", "--keep", "row")[1]
    table = pd.read_csv(io.StringIO(out), dtype={"data_row": str})
    fit = torchcpm.fit_formula(
        "pain ~ C(code)", data.assign(pain=pd.Categorical(data["pain"], order, True))
    )
    close(table["above_none"], fit.exceedance(data[1::3], "none")["estimate"])
    assert list(table["data_row"]) == list(data["row"][1::3])


@pytest.mark.filterwarnings("default::torchcpm.ConvergenceWarning")
def test_separation_warns_and_fails(run):
    status, out, err = run("fit", "ties.csv", "--formula", "y ~ top", "--json")
    assert status == 3 and "Separation: 'top'" in err
    assert json.loads(out)["coefficients"][0]["se"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv", "--formula", "y ~ x1"], "nowhere.csv: No such file"),
        (["fit", "ties.csv", "--formula", "y ~ typo"], "'oops' in row 7"),
        (["fit", "ties.csv", "--formula", "typo ~ x1"], "'oops' in row 7"),
        (["fit", "ties.csv", "--formula", "y ~ age"], "no column 'age'"),
        (["fit", "ties.csv", "--formula", "u ~ v"], "--header-row"),
        (["fit", "ties.csv", "--formula", "grade ~ x1", "--order", "a", "a"], "repeats"),
        (["fit", "ties.csv", "--formula", "y ~ ("], "cannot be read"),
        (["fit", "ties.csv", "--formula", "grade ~ x1"], "--order"),
        (["fit", "ties.csv", "--formula", "y ~ x1", "--bounds", "-inf", "top"], "--bounds"),
        (["fit", "ties.csv", "--formula", "y ~ x1", "--save", "ties.csv"], "overwrite"),
        (["fit", "ties.csv", "--formula", "y ~ x1", "--save", "no/m"], "folder"),
        (["fit", "ties.csv"], "--formula"),
        (["predict", "ties.csv", "ties.csv"], "not a torchcpm model"),
        (["predict", ROOT / "tests/saved/step-1.pt", "ties.csv"], "not a torchcpm model"),
        (["train", "--config", "nowhere.yaml"], "nowhere.yaml"),
        (["train", "--data.data=ties.csv", "--data.outcome=y", "--data.features=[typo]"], "row 7"),
        (["train", "--data.data=ties.csv", "--data.outcome=y", "--delimiter", "ab"], "--delimiter"),
        (["train", "--data.data=ties.csv", "--data.outcome=y", "--model.size=3"], "size"),
    ],
)
def test_errors_are_one_line(run, arguments, message):
    status, out, err = run(*arguments)
    assert status in (1, 2) and out == "" and len(err.splitlines()) == 1 and message in err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "deep", "semi_structured"])
def test_each_config_trains_and_its_checkpoint_predicts(run, name, device):
    quick = [
        "--trainer.max_epochs=2",
        f"--trainer.accelerator={device.type}",
        "--trainer.devices=1",
    ]
    status, out, _ = run("train", "--config", ROOT / "configs" / f"{name}.yaml", *quick)
    assert status == 0 and "test_crps" in out and ("sex[T.male]" in out) == (name != "deep")
    torchcpm.load_nhanes().dropna()[:50].drop(columns="mercury").to_csv(
        "new.csv", sep=";", decimal=","
    )
    checkpoint = out.split("Checkpoint: ")[1].strip()
    table = pd.read_csv(io.StringIO(run("predict", checkpoint, "new.csv", "--exceedance", 1)[1]))
    assert len(table) == 50 and ((table["median"] > 1) == (table["above_1"] > 0.5)).all()
    assert "--mean" in run("predict", checkpoint, "new.csv", "--mean")[2]
    resumed = run(
        "train",
        "--config",
        ROOT / "configs" / f"{name}.yaml",
        *quick,
        "--trainer.max_epochs=3",
        "--resume",
        checkpoint,
    )
    assert resumed[0] == 0


def test_resuming_keeps_the_best_epoch_and_refuses_other_options(run, tmp_path):
    overfit = ["--model.hidden=[64,64]", "--model.lr=0.03", "--data.validation_fraction=0.8"]
    command = ["train", "--data.data=ties.csv", "--data.outcome=y", "--data.features=[x1,x2]"]
    command += [*overfit, "--trainer.accelerator=cpu"]
    best = run(*command, "--trainer.max_epochs=30")[1].split("Checkpoint: ")[1]
    command += ["--trainer.max_epochs=32", "--resume", next(tmp_path.rglob("epoch=*.ckpt"))]
    assert run(*command)[1].split("Checkpoint: ")[1] == best
    status, _, err = run(*command, "--model.link=probit")
    assert status == 1 and "link='logit'" in err and len(err.splitlines()) == 1


def test_the_wider_models_fit_and_predict_as_in_python(run):
    data = study().assign(site=lambda d: d["site"].map({"a": "1.1", "b": "1.10"}))
    data.to_csv("study.csv", index=False)
    flags = ["--scale", "u + x", "--nominal", "w", "--varying", "x", "--strata", "site"]
    flags += ["--truncation", "entry", "exit", "--save", "wide.cpm", "--json"]
    status, out, err = run("fit", "study.csv", "--formula", "y ~ x + z", *flags)
    fit, result = fit_with(data, OPTIONS), json.loads(out)
    assert (status, err) == (0, "")
    close(result["loglik"], fit.loglik)
    close([row["se"] for row in result["scale"]], fit.coef_table(part="scale")["se"])
    predicted = pd.read_csv(
        io.StringIO(run("predict", "wide.cpm", "study.csv", "--exceedance", 2)[1])
    )
    close(predicted["above_2"], fit.exceedance(data, 2)["estimate"], 1e-5)


def test_random_effects_fit_and_predict_as_in_python(run):
    data = grouped()
    data.assign(id=[f"{each:03}" for each in data["id"]]).to_csv("visits.csv", index=False)
    formula = "sloped ~ x + (1 + visit | id)"
    status, out, err = run("fit", "visits.csv", "--formula", formula, "--save", "m.cpm", "--json")
    fit = torchcpm.fit_formula(formula, data)
    assert (status, err) == (0, "")
    close(
        [row["se"] for row in json.loads(out)["random"]], fit.coef_table(part="random")["se"], 1e-5
    )
    for kind in ("population", "group"):
        flags = ["--mean", "--method", "discrete", "--random", kind]
        predicted = pd.read_csv(io.StringIO(run("predict", "m.cpm", "visits.csv", *flags)[1]))
        close(predicted["mean"], fit.mean(data, random=kind)["estimate"], 1e-5)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("domain", "--psu psu --survey-strata stratum --domain rare"),
        ("domain", "--psu psu --survey-strata stratum --domain rare=TRUE --population inf"),
        ("replicates", "--replicates r* --replicate-scale 0.12755102041"),
    ],
)
def test_a_surveys_errors_match_r(run, name, flags):
    case = json.loads((REFERENCE / "studies" / f"survey-{name}.json").read_text())
    command = ["fit", REFERENCE / "studies" / case["data"], "--formula", case["formula"]]
    command += ["--link", case["link"], "--weights", "weight", "--json"]
    status, out, err = run(*command, *flags.split())
    assert (status, err) == (0, "")
    close([row["se"] for row in json.loads(out)["coefficients"]], case["expect"]["se"], 1e-6)
    assert "--domain y=3" in run(*command, "--domain", "y")[2]
