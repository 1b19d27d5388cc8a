import re

import numpy as np
import pandas as pd
import pytest

from tests.support import REFERENCE
from torchcpm.cli import main

TIES = pd.read_csv(REFERENCE / "ties.csv")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHCPM_TRACEBACK", "1")
    TIES.assign(
        lab=TIES["y"].map(lambda y: "<1" if y < 1 else str(y)),
        grade=np.where(TIES["y"] > 3, "=high", np.where(TIES["y"] > 1, "mid", "low")),
        typo=TIES["x2"].astype(object).mask(TIES.index == 5, "oops"),
        top=(TIES["y"] == TIES["y"].max()) * 1,
    ).to_csv("ties.csv", index=False)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        # The warning about an old torch is about the machine, not the command.
        return status, out, re.sub(r".*crafted checkpoint.*\n", "", err)

    return run
