"""Run the cases of ``test_*on_device.py`` on the pretend device, in a process of its own."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.first
def test_the_cases_pass_on_the_stand_in_device():
    paths = sorted((ROOT / "tests").rglob("test_*on_device.py"))
    assert paths
    options = ["-q", "--device", "stand-in", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *paths], cwd=ROOT, capture_output=True, text=True
    )
    summary = run.stdout.strip().rpartition("\n")[2]
    assert run.returncode == 0 and "skipped" not in summary, run.stdout + run.stderr
