"""A ``forward`` that shows its backbone's arguments as its own."""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from types import MethodType
from typing import Any

import torch

from torchcpm.calling import named, parameters_of


class ShowsBackboneArguments:
    """Hugging Face's ``Trainer`` drops each column of the data that ``forward`` does not name.

    Only the instance knows its backbone. An attribute on the instance would stay bound to it in
    the copies that ``DataParallel`` makes, so this is a descriptor.
    """

    def __init__(self, forward: Callable[..., Any]) -> None:
        self._forward = forward
        self.__doc__ = forward.__doc__

    def __get__(self, model: Any, kind: Any = None) -> Any:
        if model is None:
            return self._forward
        if torch.compiler.is_dynamo_compiling() or "backbone" not in model._modules:
            return functools.partial(self._forward, model)

        @functools.wraps(self._forward)
        def forward(*args: Any, **kwargs: Any) -> Any:
            return self._forward(*args, **kwargs)

        this, *own = inspect.signature(self._forward).parameters.values()
        names = {each.name for each in own}
        theirs = named(parameters_of(model.backbone))
        # Arguments after one that is left out can no longer be given by position.
        kind, shown = Parameter.POSITIONAL_OR_KEYWORD, []
        for each in theirs:
            if each.name in names:
                kind = Parameter.KEYWORD_ONLY
            else:
                shown.append(each.replace(kind=max(kind, each.kind)))
        # Parameters must be in the order of their kinds, and the sort is stable.
        every = sorted([this, *shown, *own], key=lambda each: each.kind)
        forward.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
        return MethodType(forward, model)
