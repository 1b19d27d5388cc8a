"""A backbone and a head as one plain module."""

import os
from typing import Any

from torch import Tensor, nn

from torchcpm.backend import is_traced
from torchcpm.calling import eta_in, parameters_of
from torchcpm.heads import Head
from torchcpm.inputs.messages import warn
from torchcpm.links import Link
from torchcpm.models import backbones, groups, recipes, saving
from torchcpm.models.backbones import IGNORED_LABEL, LOSS_ARGUMENTS
from torchcpm.models.labels import labels_of
from torchcpm.models.signature import ShowsBackboneArguments


class CPMModel(nn.Module):
    """A backbone and a head, for a loop of your own or Hugging Face's ``Trainer``.

    Args:
        backbone: Returns eta (..., head.in_features), or an object that has it as ``logits``.
        head: Any head.

    Example:
        >>> head = torchcpm.CPMHead.from_outcomes([1, 2, 2, 3])
        >>> model = torchcpm.CPMModel(torchcpm.mlp(4, [8], head.in_features), head)
        >>> output = model(torch.ones(2, 4), labels=torch.tensor([2, -100]))
        >>> round(output["loss"].item(), 4), output["logits"].shape
        (0.6931, torch.Size([2, 1]))
    """

    # Trainer reads this after it loads a checkpoint.
    _keys_to_ignore_on_save = None

    def __init__(self, backbone: nn.Module, head: nn.Module) -> None:
        super().__init__()
        if not isinstance(backbone, nn.Module) or not hasattr(head, "nll"):
            raise ValueError(
                f"CPMModel got a {type(backbone).__name__} and a {type(head).__name__}. Pass a "
                "module and then a head, such as CPMHead.from_outcomes(y)."
            )
        self.backbone = backbone
        self.head: Any = head
        self.register_state_dict_post_hook(_copy_tied)
        for each in head.modules():
            _warn_of_ignored_level(each)

    @ShowsBackboneArguments
    def forward(
        self,
        *args: Any,
        labels: Any = None,
        weights: Any = None,
        offset: Any = None,
        mask: Any = None,
        entry: Any = None,
        num_items_in_batch: Any = None,
        **inputs: Any,
    ) -> dict[str, Tensor]:
        """``logits``, which is eta; and with ``labels``, the ``loss``, which is their mean NLL.

        Args:
            args, inputs: For the backbone. It also gets any of ``weights``, ``offset``, ``mask``
                and ``entry`` that its own ``forward`` names, and then the loss does not.
            labels: The outcomes, which may be ``Censored``. An integer -100 is ignored.
            weights, mask, entry: As for :meth:`Head.nll`.
            offset: Added to the shift.
            num_items_in_batch: ``Trainer``'s count of the labels in all of a step's batches.
        """
        given = {"weights": weights, "offset": offset, "mask": mask, "entry": entry}
        given = {name: each for name, each in given.items() if each is not None}
        if given or not is_traced():
            theirs = [each.name for each in parameters_of(self.backbone)]
            inputs.update({name: given.pop(name) for name in theirs if name in given})
        if not is_traced():
            passed = [*inputs, *given, *([] if labels is None else ["labels"])]
            backbones.warn_of_misspelt(passed, ["labels", *LOSS_ARGUMENTS, *theirs])
            self._warn_if_frozen_by_peft()
        eta = eta_in(self.backbone(*args, **inputs))
        reader = labels_of(self.head)
        if "offset" in given:
            eta = reader.with_offset(eta, given.pop("offset"))
        if labels is None:
            return {"logits": eta}
        if (kept := reader.without_ignored(labels, given.get("mask"))) is not None:
            given["mask"] = kept
        loss = self.head.nll(eta, labels, **given)
        if num_items_in_batch is not None:
            own = (labels != IGNORED_LABEL).sum()
            loss = loss * own / own.maximum(own.new_ones(()) * num_items_in_batch).clamp(min=1)
        return {"loss": loss, "logits": eta}

    def distribution(self, *args: Any, **inputs: Any) -> Any:
        """The outcome's distribution for a batch. Call ``eval()`` first to turn dropout off.

        Example:
            >>> model = torchcpm.CPMModel(torchcpm.mlp(4), torchcpm.CPMHead.from_outcomes([1, 2]))
            >>> model.distribution(torch.ones(1, 4)).probs.tolist()
            [[0.5, 0.5]]
        """
        return self.head(self(*args, **inputs)["logits"])

    def parameter_groups(
        self, lr: float | None = None, head_lr: float = 1e-2, weight_decay: float | None = None
    ) -> list[dict[str, Any]]:
        """Groups for an optimiser, in which the head has its own rate and no weight decay.

        Only the backbone's matrices decay. ``lr`` and ``weight_decay`` default to the optimiser's.

        Example:
            >>> model = torchcpm.CPMModel(torchcpm.mlp(4), torchcpm.CPMHead.from_outcomes([1, 2]))
            >>> optimiser = torch.optim.AdamW(model.parameter_groups(lr=2e-5, head_lr=1e-2))
            >>> [(group["lr"], group["weight_decay"]) for group in optimiser.param_groups]
            [(2e-05, 0.01), (2e-05, 0.0), (0.01, 0.0)]
        """
        groups.require_rate(lr, "lr")
        return groups.parameter_groups(self.backbone, self.head, lr, head_lr, weight_decay)

    def save_pretrained(self, folder: str | os.PathLike[str]) -> None:
        """Write ``model.safetensors`` in a folder, which is made if need be.

        Example:
            >>> model = torchcpm.CPMModel(torchcpm.mlp(4), torchcpm.CPMHead.from_outcomes([1, 5]))
            >>> model.save_pretrained(folder / "ratings")
            >>> torchcpm.CPMModel.from_pretrained(folder / "ratings", torchcpm.mlp(4)).head.levels
            tensor([1, 5])
        """
        saving.write(folder, self.state_dict(), self.backbone)

    @classmethod
    def from_pretrained(
        cls,
        folder: str | os.PathLike[str],
        backbone: nn.Module | None = None,
        link: Link | None = None,
    ) -> "CPMModel":
        """Open a saved model, in evaluation mode. It needs no outcomes, and downloads nothing.

        Args:
            folder: Written by :meth:`save_pretrained`, or a checkpoint of ``Trainer``'s.
            backbone: A module to load the weights into. It is needed for ``Trainer``'s
                checkpoints, and for a backbone that is not from transformers or PEFT.
            link: The head's link, if it was your own.
        """
        state, recipe = saving.read(folder)
        if not (head_state := saving.part(state, "head.")):
            raise ValueError(f"{folder} holds no head. Use CPMModel(backbone, head) to add one.")
        if backbone is None and recipe is None:
            raise ValueError(
                f"{folder} does not say how to build its backbone. Build one like it, and pass it "
                "as backbone=; it will get the saved weights."
            )
        backbone = recipes.build(recipe) if backbone is None else backbone
        saving.fill(backbone, saving.part(state, "backbone."))
        head = Head.from_state_dict(head_state, link)
        first = next(backbone.parameters(), None)
        return cls(backbone, head if first is None else head.to(first.device)).eval()

    @property
    def config(self) -> Any:
        """The backbone's configuration, if it has one. ``Trainer`` and PEFT read it."""
        return self.backbone.config

    def __getattr__(self, name: str) -> Any:
        # Trainer switches activation checkpointing on through the outermost module.
        if name.startswith(("gradient_checkpointing_", "activation_checkpointing_")):
            return getattr(self.backbone, name)
        return super().__getattr__(name)

    def _warn_if_frozen_by_peft(self) -> None:
        adapted = self.training and "peft_config" in vars(self)
        if adapted and not any(each.requires_grad for each in self.head.parameters()):
            warn(
                "PEFT has frozen the head. Adapt the backbone alone, as in CPMModel("
                "get_peft_model(backbone, config), head), or add 'head' to modules_to_save."
            )


def _copy_tied(model: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    """safetensors, with which ``Trainer`` saves, refuses tensors that share memory."""
    seen = set()
    for name, each in state.items():
        if name.startswith(prefix) and type(each) is Tensor and not each.is_meta and each.numel():
            place = each.device, each.untyped_storage().data_ptr()
            state[name] = each.clone() if place in seen else each
            seen.add(place)


def _warn_of_ignored_level(head: nn.Module) -> None:
    if not isinstance(head, Head) or head.level_values.is_meta:
        return
    if not head.levels.is_floating_point() and head.levels[0] == IGNORED_LABEL:
        warn(
            "The head's lowest level is -100, a label that is ignored. If it marks padding, build "
            "the head with from_outcomes(y, mask=y != -100). If it is an outcome, use floats."
        )
