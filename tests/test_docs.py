"""The manual's snippets, the examples and the benchmarks all run."""

import re
import runpy
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT
from torchcpm.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [page for page in PAGES if not page.name.startswith("tutorial")]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    for table in (ROOT / "docs").glob("*.csv"):
        shutil.copy(table, ".")


def script(path):
    return runpy.run_path(str(ROOT / path))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:blood_mercury")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_snippets_run_and_its_links_lead_somewhere(page):
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", "").splitlines():
            if language == "sh" and line.startswith("torchcpm "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:blood_mercury")
@pytest.mark.parametrize(
    ("name", "tolerance"), [("tutorial-study.md", 0), ("tutorial-network.md", 0.1)]
)
def test_a_tutorial_shows_what_its_code_prints(name, tolerance, capsys):
    text, names = (ROOT / "docs" / name).read_text("utf-8"), {}
    blocks = re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL)
    for code, shown in blocks:
        exec(code, names)
        printed, expected = (
            re.split(r"(\d[\d.]*)", " ".join(each.split()))
            for each in (capsys.readouterr().out, shown)
        )
        assert printed[::2] == expected[::2]
        np.testing.assert_allclose(
            np.array(printed[1::2], float), np.array(expected[1::2], float), tolerance, 0.011
        )


@pytest.mark.slow
def test_a_small_simulation_agrees_with_the_paper(tmp_path):
    config = {"seed": 0, "replicates": 100, "sizes": [100], "log_bounds": [4, 0.5], "output": "out"}
    table = script("examples/simulation.py")["main"](config)
    assert len(table) == 49 and table["distance"].abs().max() < 4
    assert (tmp_path / "out" / "figure2.png").exists()


def test_the_mercury_models_agree():
    example = script("examples/mercury.py")
    assert example["main"]().loc["odds ratio, male"].nunique() == 1
    wider = example["model_that_fits"](example["torchcpm"].load_nhanes())
    assert wider.parallel_slopes()["p"]["TOTAL"] > 0.05


def test_a_population_spreads_wider_than_one_group():
    quantiles = script("examples/life_expectancy.py")["main"]()["estimate"]
    assert np.ptp(quantiles["population"]) > 2 * np.ptp(quantiles["group"]) > 0


def test_substituting_half_the_limit_is_biased():
    bias = script("examples/detection_limits.py")["main"](30)["bias", "mean"]
    assert abs(bias["censored"]) < 0.05 < bias["half the limit"]


@pytest.mark.slow
def test_the_deep_examples_learn():
    assert 0.85 < script("examples/plain_loop.py")["coverage"] < 0.95
    assert script("examples/lightning_table.py")["main"](epochs=3)["median"].is_monotonic_increasing
    assert 0.8 < script("examples/digits.py")["main"](epochs=3)["test_coverage_90"] < 0.99
    assert script("examples/sequences.py")["main"](epochs=3)["test_calibration_error"] < 0.05
    scores = script("examples/survival.py")["main"](200)
    assert scores["delayed entry"]["integrated Brier"] < scores["entry ignored"]["integrated Brier"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:strata")
def test_the_benchmarks_run_at_a_small_size(monkeypatch, device):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    speed = script("benchmarks/speed.py")
    row = speed["fit_case"](200, 2, 4, str(device))
    assert all(value < 1e-3 for name, value in row.items() if name.endswith("differs by"))
    assert row["L-BFGS evaluations"] <= 60 and len(speed["inference"](1200, str(device))) == 11
    script("benchmarks/wider_speed.py")["beside_plain"](30_000, str(device))
    assert script("benchmarks/mixed_speed.py")["distinct"](500, str(device))["seconds"] > 0
    rows = np.random.default_rng(0).normal(size=(220, 3))
    assert script("benchmarks/accuracy.py")["score_torchcpm"](rows[:20], rows[20:])["CRPS"] < 1
    tables = script("benchmarks/tables.py")
    train, test = (
        pd.DataFrame({"x": part[:, 0], "y": part[:, 2]}) for part in (rows[:20], rows[20:])
    )
    assert tables["score"](tables["in_lightning"](train, test), train, test) < 1
    partial = script("benchmarks/partially_linear.py")
    assert abs(partial["replicate"](partial["censored"], 0)["network", "error"]) < 0.1
    markov = script("benchmarks/markov_coverage.py")
    assert len(markov["coverage"](markov["DESIGNS"]["uneven"], 1)) == 5
    studies = [
        script(f"benchmarks/{name}.py")["STUDIES"] for name in ("coverage", "study_coverage")
    ]
    for study in (study for each in studies for study in each):
        assert np.mean(list(study(np.random.default_rng(0)).values())) >= 0.5
