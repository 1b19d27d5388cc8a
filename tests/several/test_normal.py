"""Normal scores and truncated normal distributions, against mpmath."""

import mpmath
import pytest
import torch

from tests.support import close
from torchcpm.distributions.copula.normal import normal_scores
from torchcpm.distributions.copula.truncated import log_mass_and_quantile
from torchcpm.links import get_link


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 3e-5)])
def test_the_normal_functions_match_mpmath_beyond_underflow(dtype, tolerance):
    with mpmath.workdps(60):
        for z in (-0.3, -20.0, -45.0, -300.0, -5000.0):
            score = normal_scores(get_link("logit"), torch.tensor(z, dtype=dtype)).item()
            close(mpmath.log(mpmath.ncdf(score)), -mpmath.log1p(mpmath.exp(-z)), tolerance)
        for low, high in [(-1, 2), (3, 3.5), (9, 1e9), (30, 30.01), (-1e9, -200), (-61, -60)]:
            ends = torch.tensor([low, high], dtype=dtype)
            found, median = log_mass_and_quantile(*ends, None, torch.tensor(0.5, dtype=dtype))
            near, far = sorted(-abs(mpmath.mpf(end)) for end in ends.tolist())[::-1]
            mass = mpmath.ncdf(near if low * high > 0 else high) - mpmath.ncdf(
                far if low * high > 0 else low
            )
            close(found, mpmath.log(mass), 10 * tolerance)
            assert low < median < high
