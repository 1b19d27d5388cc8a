"""A normal distribution of unit variance within an interval: its mass, and its quantiles.

This is the inner loop of every integral, so it uses plain areas and not their logs. An interval
too far out for those is moved in, and stretched by the ratio of the hazards at the two places.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.distributions.copula.normal import edge_of, is_recorded, surely_above

_ROOT_HALF = math.sqrt(0.5)


def log_mass(low: Tensor, high: Tensor, mean: Tensor | None = None) -> Tensor:
    """log P(low < mean + Z <= high), for a standard normal Z and finite ``low`` < ``high``.

    The two ends have one shape, which broadcasts to that of ``mean``.
    """
    return _evaluate(low, high, mean, None)[0]


def log_mass_and_quantile(
    low: Tensor, high: Tensor, mean: Tensor | None, share: Tensor
) -> tuple[Tensor, Tensor]:
    """:func:`log_mass`, and the Z that has this share of that mass below it."""
    mass, quantile = _evaluate(low, high, mean, share)
    return mass, quantile


def _evaluate(*arguments: Any) -> tuple[Tensor, ...]:
    return _answers(*arguments)[0] if is_recorded() else _WithDerivatives.apply(*arguments)


class _Interval(NamedTuple):
    """The interval reflected, if need be, to lean below zero, and moved in.

    Attributes:
        sign: -1 where it was reflected, and otherwise 1.
        end: Its upper end before the move; ``near`` is the same after it.
        stretch: None if no interval had to move.
        inside: Twice the area from ``far`` to ``near``.
        share, point: The quantile's share and place, after both changes.
    """

    sign: Tensor
    end: Tensor
    near: Tensor
    far: Tensor
    stretch: Tensor | None
    inside: Tensor
    share: Tensor | None = None
    point: Tensor | None = None


def _answers(
    low: Tensor, high: Tensor, mean: Tensor | None, share: Tensor | None
) -> tuple[tuple[Tensor, ...], _Interval]:
    edge = edge_of(low.dtype)
    upper, mirrored = (high, -low) if mean is None else (high - mean, mean - low)
    sign = torch.copysign(low.new_ones(()), (mirrored - upper).detach())
    end = torch.where(upper > mirrored, mirrored, upper)
    near, stretch, width = end, None, high - low
    if not surely_above(end, -edge):
        near, beyond = end.clamp(min=-edge), end.clamp(max=-edge)
        stretch = (beyond + beyond.reciprocal()) * (-1 / (edge + 1 / edge))
        width = width * stretch
    far = near - width
    below = torch.erfc(far * -_ROOT_HALF)
    inside = torch.erfc(near * -_ROOT_HALF) - below
    mass = inside.log() - math.log(2)
    if stretch is not None:
        mass = torch.addcmul(mass - stretch.log(), near - end, near + end, value=0.5)
    interval = _Interval(sign, end, near, far, stretch, inside)
    if share is None:
        return (mass,), interval
    share = sign * (share - 0.5) + 0.5
    quantile = point = torch.special.ndtri(torch.addcmul(below, share, inside) / 2)
    if stretch is not None:
        # In this order nothing is rounded away where the interval was not moved.
        quantile = torch.addcmul(point - (near - end), point - near, stretch.reciprocal() - 1)
    return (mass, sign * quantile), interval._replace(share=share, point=point)


class _WithDerivatives(torch.autograd.Function):
    """The first derivatives in closed form, which take far fewer operations than autograd."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        answers, interval = _answers(*arguments)
        ctx.save_for_backward(*arguments, *interval)
        return answers

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        arguments, interval = saved[:4], _Interval(*saved[4:])
        if torch.is_grad_enabled():
            return _differentiable_gradients(arguments, gradients)
        low, _, mean, _ = arguments
        by_end, by_far = _slopes(interval, *gradients)
        by_shift = by_end * interval.sign
        shift, width = (each.sum_to_size(low.shape) for each in (by_shift, by_end - 2 * by_far))
        by_mean = None if mean is None else -by_shift
        return (shift - width) / 2, (shift + width) / 2, by_mean, None


def _slopes(
    interval: _Interval, by_mass: Tensor, by_quantile: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The gradient as the whole reflected interval rises, and as its lower end alone does."""
    sign, end, near, far, stretch, inside, share, point = interval
    by_near = by_mass / inside * math.sqrt(2 / math.pi)
    by_near = by_near if stretch is None else by_near * stretch
    by_far, by_point = -by_near, None
    if by_quantile is not None and share is not None and point is not None:
        by_point = by_quantile * sign
        pull = (point * point).mul_(0.5).exp_().mul_(by_point)
        on_near = pull * share
        by_near += on_near.sum_to_size(end.shape)
        by_far += pull.sub_(on_near).sum_to_size(end.shape)
    by_far *= _bell(far)
    by_end = torch.addcmul(by_far, by_near, _bell(near))
    if stretch is None:
        return by_end, by_far
    # A moved interval stays at the edge, and rises only through its offset and its stretch.
    by_offset, spans = -by_mass * end, by_far * (near - far)
    if by_point is not None and point is not None:
        by_offset += by_point.sum_to_size(end.shape)
        spans += (by_point * (point - near)).sum_to_size(end.shape)
    moved = by_offset - (spans / stretch + by_mass) / (end + 2 / end)
    return torch.where(end < near, moved, by_end), by_far


def _bell(z: Tensor) -> Tensor:
    return (z * z).mul_(-0.5).exp_()


def _differentiable_gradients(
    arguments: tuple[Any, ...], gradients: tuple[Tensor, ...]
) -> tuple[Tensor | None, ...]:
    # Views keep one argument's dependence on another out of the partial derivatives.
    own = [None if each is None else each.view_as(each) for each in arguments]
    wanted = [each is not None and each.requires_grad for each in own]
    inputs: list[Any] = [each for each, needed in zip(own, wanted, strict=True) if needed]
    answers = _answers(*own)[0]  # type: ignore[arg-type]
    found = iter(torch.autograd.grad(answers, inputs, gradients, create_graph=True))
    return tuple(next(found) if needed else None for needed in wanted)
