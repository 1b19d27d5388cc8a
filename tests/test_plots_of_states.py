"""The picture of a Markov chain."""

import numpy as np
import pytest

import torchcpm
from tests.linear.markov_models import TIMES, trial
from tests.support import close
from torchcpm import plots


def test_occupancy_is_stacked_by_state_for_each_row():
    data = trial()
    fit = torchcpm.fit_formula("y ~ previous + arm + day", data)
    chain = torchcpm.MarkovChain(fit, time="day", absorbing=4)
    table = chain.occupancy(data.loc[[0, 5]].set_axis([0, 0]), TIMES)
    ax = plots.occupancy(table, ["$^$", "other"])
    ax.figure.canvas.draw()
    tops = np.reshape([bar.get_y() + bar.get_height() for bar in ax.patches], (2, 4, 4))
    close(tops.transpose(0, 2, 1), table["estimate"].to_numpy().reshape(2, 4, 4).cumsum(2))
    average = chain.average_occupancy(data[data["day"] == 1], TIMES)
    assert len(plots.occupancy([average, table]).patches) == 48
    with pytest.raises(ValueError, match="does not hold probabilities"):
        plots.occupancy(chain.occupancy_contrast(data[:1], TIMES, {"arm": 1}, {"arm": 0}))
    with pytest.raises(ValueError, match="1 to 6 can be drawn"):
        plots.occupancy(chain.occupancy(data[:7], TIMES))
