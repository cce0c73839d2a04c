"""A kernel that doubles numbers, with variants that hang, crash and give wrong numbers."""

import os
from pathlib import Path
from typing import NamedTuple

import torch

from cmcgs_jit import gpu
from cmcgs_jit.cuda.program import Kernel, Program
from cmcgs_torch.core.runtime.agreement import Pair
from cmcgs_torch.core.runtime.contest import Contest

KINDS = ("right", "slow", "hangs", "crashes", "wrong", "deadlocks")


class Sizes(NamedTuple):
    count: int

    def rounded(self):
        return Sizes(gpu.block(self.count))


def contest(*names, count=20, log=os.devnull):
    """Each process that runs one of the variants adds a line to `log`."""
    source = Path(__file__).with_suffix(".cu")
    programs = [Program.of(source, COMPILES=name != "misspelt") for name in names]
    variants = list(map(gpu.Variant, names, programs))
    return Contest("doubling", variants, None, ("doubling:case", Sizes(count), str(log)), {})


def case(checker, variant, device, sizes, log):
    def double(x):
        gpu.launch(Kernel(variant.program, "twice"), 1, x, y := x.clone(), len(x), kind)
        return y

    with open(log, "a") as file:
        print(variant.name, os.getpid(), file=file)
    kind = KINDS.index(variant.name) if variant.name in KINDS else 0
    numbers = torch.arange(float(sizes.count), device=device)
    checker.kernel(Pair("doubling", double, lambda x: 2 * x), numbers)
