"""The variants of one kernel that a trial compares, and what follows from their results."""

from typing import Any, NamedTuple

import torch

from cmcgs_jit import gpu

# By a variant's name: the seconds that it took, or why it failed. One that was not tried is absent.
Results = dict[str, float | str]
OUT_OF_TIME = "the trial ran out of time"


class Verdict(NamedTuple):
    """What runs a phase on a GPU."""

    variant: gpu.Variant | None  # None stands for torch
    reason: str | None = None  # why it is not CUDA C++
    faults: tuple[str, ...] = ()  # of the variants that failed

    def __str__(self) -> str:
        name = self.variant.name if self.variant else "torch"
        return f"{name}: {self.reason}" if self.reason else name


class Contest(NamedTuple):
    """The ways to run one phase.

    Attributes:
        name: That of the phase's `Pair`.
        variants: The likeliest winner first, and the fallback last.
        limit: Why none of them is in CUDA C++, if none is.
        case: `("module:function", sizes, *arguments)`. Called with a `KernelChecker`, a variant
            and a device first, the function makes seeded inputs and runs the phase once. `sizes`
            is a named tuple, whose `rounded()` is equal for all sizes that share a verdict.
        stricter: Fields of the `Pair` that a trial replaces, since it knows its inputs.
    """

    name: str
    variants: list[gpu.Variant]
    limit: str | None
    case: tuple[Any, ...]
    stricter: dict[str, Any]

    @classmethod
    def of(
        cls,
        name: str,
        device: torch.device,
        in_cuda: list[gpu.Variant] | str,
        case: tuple[Any, ...],
        stricter: dict[str, Any] | None = None,
        has_triton: bool = True,
    ) -> "Contest":
        """List what can run on a device. `in_cuda` is a reason, beyond the limits of CUDA C++."""
        limit = gpu.cuda_obstacle(device) or (in_cuda if isinstance(in_cuda, str) else None)
        variants = [] if limit or isinstance(in_cuda, str) else in_cuda
        if device.type != "cuda":  # where a time says nothing
            variants = variants[:1]
        # Where it is the only hope, a Triton that is missing should fail and say so.
        if has_triton and (limit or (device.type == "cuda" and not gpu.triton_obstacle())):
            variants = [*variants, gpu.TRITON]
        return cls(name, variants, limit, case, stricter or {})

    def untried(self, results: Results) -> list[gpu.Variant]:
        """List the variants that still need a trial. None does once one has passed."""
        passed = any(isinstance(x, float) for x in results.values())
        return [] if passed else [x for x in self.variants if x.name not in results]

    def verdict(self, results: Results, interruption: str) -> Verdict:
        """Choose the fastest that passed. `interruption` is why some may not have been tried."""
        outcomes = [(x, results.get(x.name)) for x in self.variants]
        passed = [(seconds, x) for x, seconds in outcomes if isinstance(seconds, float)]
        faults = [f"{x.name} {fault}" for x, fault in outcomes if isinstance(fault, str)]
        if self.untried(results):
            faults.append(interruption)
        winner = min(passed, key=lambda entry: entry[0])[1] if passed else None
        # Some clusters allow one process to a GPU. Triton is then held to torch in the user's.
        if gpu.TRITON in self.untried(results) and interruption != OUT_OF_TIME:
            winner = gpu.TRITON
        if winner and winner.program:
            return Verdict(winner, None, tuple(faults))
        reason = faults[0] if faults else self.limit or "it was faster than CUDA C++"
        return Verdict(winner, reason, tuple(faults))
