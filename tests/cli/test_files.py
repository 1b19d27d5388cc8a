"""Where the commands read from and write to, and what a model remembers of its file."""

import io
import json
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchcpm
from tests.io.writers import WRITERS
from tests.support import close
from torchcpm.cli import arguments
from torchcpm.io.reader.file import TableFile
from torchcpm.linear.inference.predictions.quantiles import METHODS
from torchcpm.linear.parts.random_part import KINDS

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"id": [f"=p{i}" for i in range(80)], "age": RANDOM.integers(1000, 3000, 80)})
DATA = DATA.assign(
    **{name: RANDOM.lognormal(DATA["age"] / 2000 - 1).round(2) for name in ("y", "y2")}
)
FIT = ["fit", "d.csv", "--formula", "y ~ age"]
COMMAND = [sys.executable, "-m", "torchcpm"]


def test_predict_remembers_how_the_file_was_read_and_leaves_blanks(run):
    coded = DATA.assign(age=[f"{age:,}".replace(",", ".") for age in DATA["age"]])
    coded.loc[:1, "age"] = ["-999", ""]
    coded.to_csv("d.csv", sep=";", decimal=",", index=False)
    coded[["id", "age"]].to_csv("new.csv", sep=";", index=False)
    err = run(*FIT, "--missing", "-999", "y=0", "--save", "m", "--no-rows")[2]
    assert "blanked 1 in 'age'" in err
    status, out, err = run("predict", "m", "new.csv")
    table = pd.read_csv(io.StringIO(out))
    assert status == 0 and "2 of 80 rows lack" in err and table["median"][:2].isna().all()
    close(
        table["median"][2:],
        torchcpm.fit_formula("y ~ age", DATA[2:]).quantile(DATA[2:])["estimate"],
    )


@pytest.mark.parametrize("limit", [0.4, 1.5])
def test_non_detects_take_a_limit_a_bound_or_a_flag(run, limit):
    under = DATA["y"] < limit
    DATA.assign(
        y=DATA["y"].astype(object).mask(under, "ND"),
        v=DATA["y"].clip(limit),
        q=np.where(under, "U", ""),
    ).to_csv("d.csv")
    expected = torchcpm.fit(
        DATA["age"], torchcpm.Censored.from_limits(DATA["y"].clip(limit), under)
    )
    for flags in (
        ["--limit", limit],
        ["--bounds", limit - 1e-3, "none"],
        ["--formula", "v ~ age", "--flag", "q"],
    ):
        close(json.loads(run(*FIT, *flags, "--json")[1])["loglik"], expected.loglik)
    assert "--limit" in run(*FIT)[2]


def test_the_extension_picks_the_format_and_text_stays_text(run):
    DATA.to_csv("d.csv")
    run(*FIT, "--save", "m", "--saved-levels", 5)
    expected = pd.read_csv(io.StringIO(run("predict", "m", "d.csv", "--output", "-")[1]))
    for name in ("o.xlsx", "o.parquet", "o.feather", "o.tsv", "o.csv.gz"):
        assert run("predict", "m", "d.csv", "--keep", "id", "--output", name)[0] == 0
        close(torchcpm.read_table(name)["median"], expected["median"])
    assert openpyxl.load_workbook("o.xlsx").active["A2"].data_type == "s" and not os.path.exists(
        "-"
    )
    assert "not written" in run("predict", "nowhere", "d.csv", "--output", "o.dta")[2]
    assert "cannot be written" in run("fit", "nowhere", *FIT[2:], "--save", "no/m")[2]


def test_a_named_pipe_stays_a_pipe(run):
    DATA.to_csv("d.csv")
    run(*FIT, "--save", "m")
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    assert run("predict", "m", "d.csv", "--output", "pipe")[0] == 0
    assert stat.S_ISFIFO(os.stat("pipe").st_mode) and os.read(reader, 10) == b"row,median"
    os.close(reader)


def test_many_outcomes_with_their_own_limits(run):
    DATA.assign(y=DATA["y"].astype(object).mask(DATA["y"] <= 0.5, "BDL")).to_csv("d.csv")
    pd.DataFrame({"analyte": ["y", "y2"], "lod": [0.5, 0.3]}).to_csv("limits.csv", index=False)
    out = run(
        "fit-many", "d.csv", "--formula", "age", "--outcomes", "y*", "--limits", "limits.csv"
    )[1]
    expected = torchcpm.fit_many("age", ["y", "y2"], bounds=([0.5, 0.3], None), data=DATA)
    close(pd.read_csv(io.StringIO(out))[["z", "fdr"]], expected.coef_table()[["z", "fdr"]])
    assert (
        "chi2"
        in run(
            "fit-many", "d.csv", "--formula", "age", "--outcomes", "y:y2", "--limit", 0.5, "--anova"
        )[1]
    )


def test_the_flags_choices_are_the_librarys():
    assert (list(METHODS), list(KINDS)) == (arguments.METHODS, arguments.KINDS)


@pytest.mark.slow
def test_data_and_a_model_pass_through_pipes(tmp_path):
    DATA.to_csv(tmp_path / "d.csv")
    model = subprocess.run(
        [*COMMAND, "fit", "-", *FIT[2:], "--save", "-"],
        input=DATA.to_csv().encode(),
        capture_output=True,
    )
    out = subprocess.run(
        [*COMMAND, "predict", "-", tmp_path / "d.csv", "--output", "/dev/stdout"],
        input=model.stdout,
        capture_output=True,
    )
    assert b"Log-likelihood" in model.stderr and len(out.stdout.splitlines()) == 81


@pytest.mark.slow
def test_ctrl_c_prints_no_traceback(tmp_path):
    def listen():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    os.mkfifo(pipe := tmp_path / "pipe")
    command = [*COMMAND, "fit", pipe, *FIT[2:]]
    # Opening the pipe waits until the command has started to read it.
    with (
        subprocess.Popen(command, preexec_fn=listen, stderr=subprocess.PIPE) as program,
        pipe.open("w"),
    ):
        program.send_signal(signal.SIGINT)
        assert program.wait(30) == 130 and not program.stderr.read()


@pytest.mark.parametrize("name", ["d.csv", "d.parquet"])
def test_limits_for_many_outcomes_replace_no_closer_limit(run, name):
    cells = DATA["y"].astype(str).mask(DATA["y"] < 0.3, "<0.3").mask(DATA.index < 9, "ND")
    table = DATA.assign(y=cells, y2=cells)
    table.to_csv(name) if name == "d.csv" else table.to_parquet(name)
    pd.DataFrame({"analyte": ["y", "y2"], "lod": [0.8, None]}).to_csv("limits.csv", index=False)
    flags = ["--outcomes", "y", "y2", "--limits", "limits.csv", "--limit", 2]
    _, out, err = run("fit-many", name, "--formula", "age", *flags)
    fits = [torchcpm.fit(DATA["age"], torchcpm.Censored.from_text(cells, k)) for k in (0.8, 2)]
    close(pd.read_csv(io.StringIO(out))["z"], [fit.coef_table()["z"].item() for fit in fits], 1e-5)
    assert "'y' has results under 0.3" in err


@pytest.mark.parametrize("note", ["", "ok"])
def test_predict_remembers_row_names_where_the_file_is_unclear(run, note):
    rows = [f"unit {i},{age},{y},{note}" for i, (age, y) in enumerate(DATA[["age", "y"]].values)]
    Path("d.csv").write_text("\n".join(["age,y,note", *rows]))
    DATA[["age", "y"]].to_csv("plain.csv", index=False)
    assert run(*FIT, "--row-names", "--save", "m")[0] == 0
    assert run("predict", "m", "d.csv") == run("predict", "m", "plain.csv")


def test_a_remembered_code_and_encoding_do_not_mislead_another_file(run):
    table = DATA.assign(site=["да", "нет"] * 40, age=DATA["age"].mask(DATA.index < 2, 99.9))
    table.to_csv("d.csv", sep=";", decimal=",", encoding="cp1251")
    table.to_csv("new.csv.gz")
    flags = ["--formula", "y ~ age + site", "--encoding", "cp1251", "--missing", "99,9"]
    assert run(*FIT, *flags, "--save", "m")[0] == 0
    status, out, err = run("predict", "m", "new.csv.gz")
    assert (status, out) == run("predict", "m", "d.csv")[:2] and "2 of 80 rows lack" in err


@pytest.mark.parametrize("form", ["csv", "xlsx", "bare parquet", "stata 118", "sav", "xpt 8"])
def test_the_commands_give_the_same_lines_for_any_format(run, form):
    table = pd.DataFrame({"id": pd.array([None, *range(2**24, 2**24 + 79)], "Int32")})
    table["grade"] = np.select([DATA["y"] > 2, DATA["y"] > 1], [0.7, 0.3], 0.1)
    table["dose"] = [0.1, 0.2, 1.7, 99.9] * 20
    table.to_csv("d.csv", index=False)
    WRITERS[form](table.astype({"grade": "float32", "dose": "float32"}), Path("t"))
    flags = ["--formula", "grade ~ C(dose)", "--order", 0.1, "0.30", 0.7, "--missing", 99.9]
    assert (
        run("fit", "t", *flags, "--save", "t.cpm")[1]
        == run("fit", "d.csv", *flags, "--save", "m")[1]
    )
    asked = ["--keep", "id", "--exceedance", 0.3]
    expected = run("predict", "m", "d.csv", *asked)[1]
    assert "\n16777217," in expected
    for found in (run("predict", "m", "t", *asked)[1], run("predict", "t.cpm", "d.csv", *asked)[1]):
        lines = [pd.read_csv(io.StringIO(text), dtype=str) for text in (found, expected)]
        assert lines[0].drop(columns="row").equals(lines[1].drop(columns="row"))


@pytest.mark.parametrize("outcomes", ["y", "y*", "age:z"])
def test_a_repeated_name_is_refused_in_one_line(run, outcomes):
    DATA.assign(z=1).set_axis(["id", "age", "y", "y", "z"], axis=1).to_csv("d.csv")
    status, _, err = run("fit-many", "d.csv", "--formula", "age", "--outcomes", outcomes)
    assert status == 1 and "more than one column 'y'" in err and len(err.splitlines()) == 1


def test_taking_a_column_does_not_copy_every_name():
    table = TableFile(io.StringIO(DATA.to_csv())).table()
    assert table["y"].attrs["columns"] is table.attrs["columns"]


def test_odd_columns_of_a_typed_file_get_a_clear_answer(run):
    DATA[["age", "y"]].set_axis([0, 1], axis=1).to_parquet("numbered")
    assert run("fit", "numbered", "--formula", "`1` ~ `0`")[0] == 0
    DATA.assign(doses=[[1, 2]] * 80).to_parquet("d.csv")
    assert "'doses' holds lists" in run(*FIT, "--cluster", "doses", "--missing", 9)[2]
    DATA[:0].to_parquet("d.csv")
    assert run(*FIT)[0] == 1


def test_an_unexpected_error_is_one_line_too(run, monkeypatch):
    monkeypatch.setattr("torchcpm.cli.fit.run", lambda _: {}["key"])
    with pytest.raises(KeyError):
        run(*FIT)
    monkeypatch.delenv("TORCHCPM_TRACEBACK")
    status, _, err = run(*FIT)
    assert status == 1 and "unexpected KeyError: 'key'" in err and len(err.splitlines()) == 1


@pytest.mark.parametrize(
    "twin", ["a\u200b", "a\x07", "<b>a</b>", "a&nbsp;", "\x1b[1ma", "**a**", "a\tb", "a\nb"]
)
def test_a_category_that_only_looks_the_same_is_reported(run, twin):
    DATA.assign(site=["a", "b", twin, "b"] * 20).to_csv("d.csv")
    assert "differ only in" in run(*FIT, "--formula", "y ~ site")[2]
