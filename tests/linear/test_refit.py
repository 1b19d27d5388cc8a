"""No loader can pair a network's rows with the wrong outcomes in silence."""

import pytest
import torch
from torch.utils import data

import torchcpm
from tests.support import close, simulate

X, Y = simulate(60)
BACKBONE = torch.nn.Linear(2, 1).double()
PAIRS, ORDER = data.TensorDataset(X, Y), torch.randperm(60).tolist()


class Stream(data.IterableDataset):
    def __init__(self, order):
        self.order = order

    def __iter__(self):
        return iter(X[self.order()])


@pytest.mark.parametrize(
    "loader",
    [
        data.DataLoader(X, 16, sampler=data.SubsetRandomSampler(range(60))),
        data.DataLoader(X, 16, sampler=data.WeightedRandomSampler(torch.ones(60), 60)),
        data.DataLoader(X, 16, sampler=data.DistributedSampler(X, 1, 0)),
        data.DataLoader(X, 16, sampler=ORDER),
        data.DataLoader(X, batch_sampler=data.BatchSampler(data.RandomSampler(X), 16, False)),
        data.DataLoader(X, None, sampler=data.BatchSampler(data.RandomSampler(X), 16, False)),
        data.DataLoader(
            X, 16, collate_fn=lambda rows: torch.stack(rows)[torch.randperm(len(rows))]
        ),
        data.DataLoader(Stream(lambda: torch.randperm(60)), 16),
        data.DataLoader(data.Subset(PAIRS, ORDER), 16),
        list(data.DataLoader(PAIRS, 16, shuffle=True)),
        iter(data.DataLoader(PAIRS, 16, shuffle=True)),
    ],
)
def test_a_loader_that_reorders_rows_is_refused(loader):
    with pytest.raises(ValueError, match="shuffled"):
        torchcpm.refit_head(BACKBONE, loader, Y)


def test_a_loader_in_order_is_accepted_with_a_warning_if_that_cannot_be_checked():
    expected = torchcpm.refit_head(BACKBONE, X, Y).cutpoints
    for loader in (data.DataLoader(X, 16), iter(data.DataLoader(PAIRS, 7)), [{"x": X, "y": Y}]):
        close(torchcpm.refit_head(BACKBONE, loader, Y).cutpoints, expected)
    undone = data.Subset(X[ORDER], torch.tensor(ORDER).argsort())
    streamed = data.DataLoader(Stream(lambda: torch.arange(60)), 16)
    for loader in (streamed, iter(X.split(9)), list(X.split(9)), data.DataLoader(undone, 16)):
        with pytest.warns(UserWarning, match="cannot be checked"):
            close(torchcpm.refit_head(BACKBONE, loader, Y).cutpoints, expected)


@pytest.mark.parametrize("y", [1e-10 * Y, 1.7e9 + 500 * Y])
def test_shuffled_outcomes_are_noticed_on_any_scale(y):
    with pytest.raises(ValueError, match="shuffled"):
        torchcpm.refit_head(BACKBONE, [(X[ORDER], y[ORDER])], y)
