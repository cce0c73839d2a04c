"""A linear layer rounded to bytes. This says what it computes; `step_cpu.py` makes that fast.

Each row of the input gets a range of its own on every call. So nothing is clipped, and no row
affects another.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

LEVELS, SMALLEST = 255, 1e-30  # of an input, and of a step between two of them
BLOCK = 8  # inputs that one step of the kernel takes
# Without VNNI, the products of inputs 0, 1, 4 and 5 of a block are added in an int16, and so are
# the others. They cannot overflow while such four weights of one sign add up to this at most.
_ROOM = 127
_DAMPING = 0.01


class Int8Dense(NamedTuple):
    whole: Tensor  # [outputs, inputs]: integers, held as floats
    scale: Tensor  # [outputs]
    bias: Tensor

    @classmethod
    def suited(cls, weight: Tensor, bias: Tensor, inputs: Tensor) -> "Int8Dense":
        """Rounded so as to err least on typical `inputs` [N, inputs]."""
        fours = F.pad(weight, (0, -weight.shape[1] % BLOCK)).unflatten(1, (-1, 2, 2, 2))
        largest = torch.maximum(*((sign * fours).relu().sum((2, 4)) for sign in (1, -1)))
        scale = largest.amax((1, 2)).clamp(min=SMALLEST) / _ROOM
        return cls(_rounded(weight / scale[:, None], inputs.T @ inputs), scale, bias)

    def __call__(self, x: Tensor) -> Tensor:
        low, high = x.amin(1, keepdim=True).clamp(max=0), x.amax(1, keepdim=True).clamp(min=0)
        step = (high - low).clamp(min=SMALLEST) / LEVELS
        total = F.linear(((x - low) / step).round(), self.whole)
        return (total * step + low * self.whole.sum(1)) * self.scale + self.bias


def _rounded(weight: Tensor, moments: Tensor) -> Tensor:
    """Round input by input, and let the weights of later, correlated inputs make up for each error.

    This is the method of GPTQ. `moments` sums the outer products of typical inputs.
    """
    moments = torch.where(moments.isfinite().all(), moments, 0).double()
    moments.diagonal().add_(_DAMPING * moments.diagonal().mean() + SMALLEST)
    factor = torch.linalg.cholesky(torch.linalg.inv(moments), upper=True)
    shares, rows = (factor / factor.diagonal()[:, None]).numpy(), weight.T.double().numpy()
    whole, errors = np.zeros((2, *rows.shape))
    for i, row in enumerate(rows):
        wanted = row + shares[:i, i] @ errors[:i]
        mates = whole[[j for j in range(i - i % BLOCK, i) if j & 2 == i & 2]]
        low, high = -_ROOM - np.minimum(mates, 0).sum(0), _ROOM - np.maximum(mates, 0).sum(0)
        whole[i] = wanted.round().clip(low, high)
        errors[i] = whole[i] - wanted
    return torch.from_numpy(whole.T.astype(np.float32, "C"))
