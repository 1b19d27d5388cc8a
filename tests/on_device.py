"""How a file named ``test_*on_device.py`` checks its cases.

A case is a function of a device. It puts its inputs there, calls entry points, and returns their
answers, nested in any way. ``pytest --device cuda`` runs such files on a GPU, and
``tests/test_stand_in_device.py`` runs them all on the pretend device.
"""

import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.support import close


def check_on_device(case, device, tolerance=1e-4):
    """The case answers as it does on the CPU, and every tensor that it returns is on the device.

    Return NumPy arrays or pandas tables for answers that belong on the host. With a
    ``tolerance`` of None, as for random draws, only the shapes must agree.
    """
    if device.type == "cpu":
        pytest.skip("needs --device")
    answers = []
    for place in (torch.device("cpu"), device):
        torch.manual_seed(0)
        answers.append(tree_leaves(case(place)))
    assert answers[0]
    for number, (expected, found) in enumerate(zip(*answers, strict=True)):
        if isinstance(found, torch.Tensor):
            assert found.device == device, f"answer {number} is on {found.device}"
        if isinstance(found, pd.DataFrame):
            expected, found = (table.select_dtypes("number") for table in (expected, found))
        if tolerance is None:
            assert found.shape == expected.shape
        else:
            close(found, expected, tolerance)
