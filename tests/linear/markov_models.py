"""Simulated trials, and a dense Markov model that shares no code with the package."""

import numpy as np
import pandas as pd
import torch

from tests.support import CDFS

TIMES = [1, 2, 4, 7]
STATES = [1, 2, 3, 4]


def trial(patients=150, seed=0, absorbing=4):
    """A row for each transition, at uneven visits."""
    random, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        age, before = random.normal(), 0
        state = random.choice([each for each in STATES if each != absorbing])
        for day in TIMES:
            arm, gap = patient % 2, day - before
            eta = 0.9 * (state - 2) / gap**0.5 + 0.4 * age - 0.1 * arm * day
            y = 1 + np.digitize(eta + random.logistic(), [-1.0, 0.6, 2.2])
            rows.append((patient, patient % 12, arm, age, 1 + patient % 3, day, gap, state, y))
            state, before = y, day
            if y == absorbing:
                break
    columns = ["id", "site", "arm", "age", "copies", "day", "gap", "previous", "y"]
    return pd.DataFrame(rows, columns=columns)


def column(rows, name):
    return torch.tensor(rows[name].to_numpy(float))


class DenseChain:
    """y ~ previous + previous:gap + age + arm + arm:day, with day as a scale or nominal term.

    It is fitted by Newton's method, with every derivative from autograd.
    """

    def __init__(self, data, link="logit", wider=None, absorbing=4, weights=None):
        self.data, self.G, self.wider, self.absorbing = data, CDFS[link], wider, absorbing
        self.weights = torch.ones(len(data)).double() if weights is None else column(data, weights)
        self.observed = torch.tensor(data["y"].to_numpy() - 1)[:, None]
        extra = {None: 0, "scale": 1, "nominal": 3}[wider]
        self.start = torch.tensor([-1.0, 0, 1] + [0] * (5 + extra)).double()
        self.theta, self.cov = self.maximise(self.weights, self.start)

    def maximise(self, weights, theta):
        def loglik(theta):
            return self.logs(theta) @ weights

        for _ in range(40):
            hessian = torch.autograd.functional.hessian(loglik, theta, vectorize=True)
            values, vectors = torch.linalg.eigh(-hessian)
            cov = vectors / values.abs() @ vectors.T
            step = cov @ torch.autograd.functional.jacobian(loglik, theta)
            while not loglik(theta + step) >= loglik(theta) - 1e-9:
                step = step / 2
            theta = theta + step
            if step.abs().max() < 1e-8:
                return theta, cov
        raise AssertionError("no convergence")

    def masses(self, theta, rows):
        previous, gap, age, arm, day = (
            column(rows, name) for name in ("previous", "gap", "age", "arm", "day")
        )
        X = torch.stack([previous, previous * gap, age, arm, arm * day], 1)
        z = theta[:3] - (X @ theta[3:8])[:, None]
        if self.wider == "scale":
            z = z / (theta[8] * day).exp()[:, None]
        if self.wider == "nominal":
            z = z - theta[8:] * day[:, None]
        F = self.G(z).cummax(1).values
        return torch.cat([F[:, :1], F.diff(), 1 - F[:, -1:]], 1)

    def logs(self, theta):
        return self.masses(theta, self.data).gather(1, self.observed)[:, 0].log()

    def occupancy(self, theta, start, times=TIMES, origin=0):
        """(rows, times, states)."""
        eye, found = torch.eye(4).double(), []
        now = eye[start["previous"].to_numpy() - 1]
        for day, gap in zip(times, np.diff([origin, *times]), strict=True):
            lines = [
                eye[state - 1].expand(len(start), -1)
                if state == self.absorbing
                else self.masses(theta, start.assign(previous=state, day=day, gap=gap))
                for state in STATES
            ]
            now = torch.einsum("ns,snk->nk", now, torch.stack(lines))
            found.append(now)
        return torch.stack(found, 1)

    def jacobian(self, function):
        return torch.func.jacrev(lambda theta: function(theta).flatten())(self.theta)

    def errors(self, function):
        J = self.jacobian(function)
        return (J @ self.cov @ J.T).diagonal().sqrt()

    def influence(self, function):
        """(estimates, fitted rows): how far each row's score moves them."""
        scores = torch.func.jacrev(self.logs)(self.theta) * self.weights[:, None]
        return self.jacobian(function) @ self.cov @ scores.T
