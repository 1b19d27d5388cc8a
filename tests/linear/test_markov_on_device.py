"""A Markov chain whose fit is on the device."""

import pytest
import torch

import torchcpm
from tests.linear.markov_models import TIMES, trial
from tests.on_device import check_on_device

DATA = trial(60)
FIRST = DATA[DATA["day"] == 1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [{"nominal": "day", "cluster": "id"}, {"scale": "day", "strata": "arm", "offset": "age"}],
    ids=["nominal", "strata"],
)
def test_a_chain_answers_as_on_the_cpu(options, device):
    def case(place):
        fit = torchcpm.fit_formula("y ~ previous + gap", DATA, device=place, **options)
        chain = torchcpm.MarkovChain(fit, time="day", absorbing=torch.tensor([4]).to(place))
        times, weights = torch.tensor(TIMES).to(place), torch.arange(len(FIRST)).to(place)
        return [
            chain.occupancy(FIRST[:3], [1, 2, 90], offset=weights[:3] / 9),
            chain.average_occupancy(FIRST, times, weights=weights),
            chain.mean_time_contrast(
                FIRST.set_index("id", drop=False), times, 1, {"previous": 1}, {"previous": 3}
            ),
        ]

    check_on_device(case, device)
