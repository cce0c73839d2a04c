"""Whole trajectories at once on a GPU, for the protocol in `cmcgs_torch/core/rollout/fused.py`.

The twin of both backends is `World.imagine`, step by step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_jit.cuda.program import Program
from planet.fused import cuda_launch, cuda_weights, triton_launch
from planet.networks import Networks
from planet.noise import NormalNoise
from planet.spec import Spec


class Packed(NamedTuple):
    """The weights, as each backend reads them."""

    dtype: torch.dtype
    triton: triton_launch.Weights
    cuda: cuda_weights.Weights | None  # None beyond that backend's limits

    @classmethod
    def of(cls, networks: Networks, dtype: torch.dtype, device: torch.device) -> "Packed":
        cuda = None if cuda_launch.limit(networks.spec, dtype) else cuda_weights.pack(networks)
        return cls(dtype, triton_launch.pack(networks, dtype, device), cuda)


@dataclass(frozen=True)
class Rollout:
    spec: Spec
    weights: Packed
    guided: bool  # whether the policy head proposes actions
    noise: NormalNoise
    latent: Callable[[Tensor, Tensor], Any]
    stand_in: tuple[Any, ...]

    @property
    def dtype(self) -> torch.dtype:
        return self.weights.dtype

    def limit(self, steps: int) -> str | None:
        return cuda_launch.limit(self.spec, self.dtype, self.guided, steps)

    def variants(self, planner: Program, card: gpu.Card) -> list[gpu.Variant]:
        return cuda_launch.variants(self.spec, self.guided, planner, card)

    def __call__(
        self,
        variant: gpu.Variant,
        roots: Any,
        width: int,
        steps: int,
        choose: tuple[gpu.Function, Any],
        score: tuple[gpu.Function, Any],
        zeros: Callable[[int], Tensor],
    ) -> Callable[[], Any]:
        belief, state = (x.float().contiguous() for x in roots)
        shared = (self.noise.counter, (belief, state), width, steps)
        if variant.program:
            assert self.weights.cuda
            weights = self.weights.cuda
            last = cuda_launch.roll_out(variant.program, weights, *shared, choose[1], score[1])
        else:
            layers = self.weights.triton
            layers = layers if self.guided else layers._replace(policy=None)
            last = triton_launch.roll_out(self.spec, layers, *shared, choose, score, zeros)
        return lambda: self.latent(*(x.flatten(0, -2) for x in last))
