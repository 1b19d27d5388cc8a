import io

import pandas as pd
import pytest

import torchcpm
from tests.path.conditions import wide
from tests.support import close


@pytest.fixture
def table(run):
    X, y = wide(40, 210)
    table = pd.DataFrame(X.numpy().round(3)).add_prefix("g").copy()
    table = table.assign(y=y.numpy().round(3), arm=["=a", "b"] * 20, part=[1, 1, 2, 2] * 10)
    table.to_csv("wide.csv", index=False)
    return table


def test_a_saved_path_predicts_as_in_python(run, table):
    flags = "--n-lambdas 4 --min-ratio 0.3 --folds part --bounds 0.1 none --penalty-factors arm=0"
    status, out, _ = run(
        "fit-path", "wide.csv", "--formula=y ~ .", *flags.split(), "--save=p.cpm", "--output=b.csv"
    )
    options = {"min_ratio": 0.3, "penalty_factors": {"arm": 0}}
    path = torchcpm.fit_path("y ~ .", table, "logit", (0.1, None), 1, 4, "part", **options)
    assert (status, out.strip()) == (0, path.summary()) and "part" not in path.names
    best = pd.read_csv("b.csv").query("best").set_index("name")["estimate"]
    close(best, path.coefficients()[lambda beta: beta != 0])
    at = path.lambdas[1:3].mean().item()
    out = run("predict", "p.cpm", "wide.csv", "--lambda", at, "--exceedance", 2)[1]
    found, dist = pd.read_csv(io.StringIO(out)), path.distribution(table, at)
    close(found["median"], dist.icdf(0.5))
    close(found["above_2"], dist.sf(2.0))
    assert "outside the path" in run("predict", "p.cpm", "wide.csv", "--lambda", 1e-9)[2]


def test_text_categories_and_mistakes(run):
    start = "fit-path", "ties.csv", "--formula=grade ~ x1 + x2", "--order", "low", "mid", "=high"
    assert run(*start, "--lambdas", 0.01, "--folds=none", "--save=p.cpm")[0] == 0
    assert "mid" in run("predict", "p.cpm", "ties.csv")[1]
    assert "best, 1se or a number" in run("predict", "p.cpm", "ties.csv", "--lambda=min")[2]
    assert "TERM=FACTOR" in run(*start, "--penalty-factors", "x1")[2]
    assert "overwrite" in run(*start, "--output", "ties.csv")[2]
    run("fit", "ties.csv", "--formula=y ~ x1", "--save=f.cpm")
    assert "--lambda is for" in run("predict", "f.cpm", "ties.csv", "--lambda=1")[2]
