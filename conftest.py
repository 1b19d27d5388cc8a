"""Options and fixtures shared by the tests and the docstrings' examples."""

import math
import os

import matplotlib.pyplot
import pandas as pd
import pytest
import torch
from hypothesis import settings

import torchcpm
from tests import stand_in_device
from tests.support import REFERENCE
from torchcpm.backend import portable

matplotlib.use("agg")
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="where the tests' tensors live: cuda, or stand-in"
    )


def pytest_configure(config):
    if config.getoption("--device") == stand_in_device.OPTION:
        stand_in_device.register()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("first") is None)


@pytest.fixture
def device(request):
    name = request.config.getoption("--device")
    if name == stand_in_device.OPTION:
        with stand_in_device.active() as stand_in:
            yield stand_in
    else:
        yield torch.empty(0, device=name).device


@pytest.fixture(params=["native", "portable"])
def both_paths(request):
    """Run a test with the CPU's shortcuts, and again with the code that other devices run."""
    if request.param == "native":
        yield
    else:
        with portable():
            yield


@pytest.fixture(autouse=True)
def _fresh_state():
    torch.manual_seed(0)
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture(scope="session", autouse=True)
def _example_names(doctest_namespace, tmp_path_factory):
    data = torchcpm.load_nhanes()
    trial = pd.read_csv(REFERENCE / "studies/markov-absorbing.csv").rename(columns={"time": "day"})
    daily = torchcpm.fit_formula("y ~ C(previous) + day * arm", trial)
    doctest_namespace.update(
        trial=trial,
        chain=torchcpm.MarkovChain(daily, time="day", absorbing=[5]),
        math=math,
        torch=torch,
        torchcpm=torchcpm,
        data=data,
        fit=torchcpm.fit_formula("mercury ~ rcs(age, 4) + sex", data),
        new={"age": [30, 60], "sex": "female"},
        folder=tmp_path_factory.mktemp("examples"),
    )
