"""A linear layer and its activation, packed once for the fastest kernel at hand."""

import torch
import torch.nn.functional as F
from torch import Tensor

_IN_PLACE = {"none": lambda x: x, "relu": torch.relu_, "elu": F.elu_}
TYPICAL_ROWS = 400


def activate_(x: Tensor, activation: str) -> Tensor:
    return _IN_PLACE[activation](x)


class Dense:
    def __init__(
        self,
        weight: Tensor,
        bias: Tensor,
        dtype: torch.dtype,
        activation: str = "none",
        *,
        pack: bool = True,
    ) -> None:
        self.weight = weight.to(dtype).contiguous()
        self.bias = bias.to(dtype)
        self.activation = activation
        self.packed = _pack(self.weight) if pack else None

    def __call__(self, x: Tensor) -> Tensor:
        # A compiler packs and fuses for itself, and cannot trace oneDNN's opaque tensors.
        if self.packed is None or torch.compiler.is_compiling():
            return activate_(F.linear(x, self.weight, self.bias), self.activation)
        fused = "none" if self.activation == "elu" else self.activation
        y = torch.ops.mkldnn._linear_pointwise(x, self.packed, self.bias, fused, [], "")
        return y if fused == self.activation else activate_(y, self.activation)


def _pack(weight: Tensor) -> Tensor | None:
    """The weight in oneDNN's blocked layout, or None where that is missing or no gain."""
    if weight.device.type != "cpu" or len(weight) == 1:
        return None
    try:
        return torch.ops.mkldnn._reorder_linear_weight(weight, TYPICAL_ROWS)
    except (AttributeError, RuntimeError):  # a build or a CPU without oneDNN for this dtype
        return None
