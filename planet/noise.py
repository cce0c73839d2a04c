"""Seeded normal noise whose whole state is one tensor.

A `torch.Generator` cannot be traced by `torch.compile`, and a CUDA graph has to be told about it.
A hash of a counter needs neither, and gives the same numbers in eager and compiled code.
"""

import torch
from torch import Tensor

# SplitMix64's constants (Steele et al., 2014), as signed integers.
STEP, FIRST, SECOND = -0x61C8864680B583EB, -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15
EDGE = 1 - 2.0**-24  # the last float32 below 1


class NormalNoise:
    def __init__(self, device: torch.device) -> None:
        with torch.inference_mode(False):  # or it could not count outside of that mode
            self.counter = torch.zeros((), dtype=torch.int64, device=device)

    def restart(self, generator: torch.Generator) -> None:
        self.counter.random_(1 << 62, generator=generator)  # in place: a graph holds its address

    def skip(self, count: int) -> int:
        """The counter for that many numbers, which a kernel on the CPU draws for itself."""
        pairs = (count + 1) // 2
        return int(self.counter.add_(pairs)) - pairs  # in torch, where a trial run can undo it

    def like(self, x: Tensor) -> Tensor:
        """Each hash gives two numbers."""
        number = torch.arange(x.numel(), device=x.device)
        bits = ((number >> 1) + self.counter).mul_(STEP)
        self.counter.add_((x.numel() + 1) // 2)
        bits = bits.bitwise_xor_(bits >> 30).mul_(FIRST)
        bits = bits.bitwise_xor_(bits >> 27).mul_(SECOND)
        halves = (bits.bitwise_xor_((bits >> 31) & 0xFFFFFFFF) >> 32 * (number & 1)).int()
        uniform = halves.float().mul_(2.0**-31).clamp_(-EDGE, EDGE)
        return uniform.erfinv_().mul_(2**0.5).view(x.shape)
