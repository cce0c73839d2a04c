"""Choose what runs each phase: one rule a phase, which returns a kernel or the reason for torch.

No rule looks at source code. An edit of a torch phase takes effect because its kernel then fails
the `KernelChecker`, and is no longer used.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from cmcgs_torch.clustering.merging_cuda import MOST_POINTS
from cmcgs_torch.clustering.ward import ward_labels
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.search.kernels.cuda.phases import CudaKernels
from cmcgs_torch.search.phases import sweep_step
from cmcgs_torch.search.phases.in_torch import TorchPhases
from cmcgs_torch.search.rules import Recipe

Offer = Callable[..., Any] | str  # a kernel, or the reason for torch


def selection(recipe: Recipe, kernel: Offer) -> Offer:
    """Take the kernel for the paper's way of choosing a node and an action."""
    if recipe.usual_choice:
        return kernel
    if recipe.config.covariance != "diagonal":
        return "the nodes have a full covariance"
    return f"{type(recipe.bandit).__name__} has its own sample or greedy"


def widening(recipe: Recipe, kernel: Offer) -> Offer:
    """Take the kernel for Ward's clustering."""
    if recipe.config.splitting == "evidence":
        return "it weighs the evidence in torch, around the clustering"
    return kernel if recipe.cluster is ward_labels else "the clustering is not Ward's"


def refit(recipe: Recipe, kernel: Offer) -> Offer:
    """Take the kernel for the paper's fit and for the softmax."""
    config = recipe.config
    if not recipe.usual_fit:
        usual = "Softmax" if config.bandit == "softmax" else "Bandit"
        return f"{type(recipe.bandit).__name__} does not have the mean and variance of {usual}"
    if config.feedback and not (config.bandit == "softmax" and config.epsilon == 1):
        return "the kernel has feedback only for the softmax, without greedy actions"
    return kernel


def always(_: Recipe, kernel: Offer) -> Offer:
    """Take the kernel of a phase that no rule of a user's changes."""
    return kernel


RULES = {
    "selection": selection,
    "rollout": selection,  # a fused rollout also selects
    "branching": always,
    "noise": always,
    "adaptation": always,
    "backup": always,
    "widening": widening,
    "refit": refit,
    "deepening": always,
    "learning": always,
    "sweep's choice": always,
    "sweep's branching": always,
}


class ChosenPhases:
    """The `Phases` of one decision, each on its kernel or in torch.

    Args:
        recipe: The config and the user's rules.
        problem: The model and the backend. Its checker is told what was chosen.
        features: F, for which a GPU's kernels are compiled.
    """

    def __init__(self, recipe: Recipe, problem: Problem, features: int) -> None:
        plain, checker = TorchPhases(recipe, problem), problem.backend.checker
        backend, names = _backend_kernels(plain, problem), _phases_of(recipe, problem)
        if isinstance(backend, str):
            checker.chosen, kernels = dict.fromkeys(names, f"torch: {backend}"), {}
        else:
            offered = backend.offered()
            choices = {name: RULES[name](recipe, offered[name]) for name in names}
            kernels = {name: x for name, x in choices.items() if not isinstance(x, str)}
            checker.chosen = {x: "" if x in kernels else f"torch: {choices[x]}" for x in names}
            backend.prepare(set(kernels), features)  # which fills in the kernels' names

        stepwise = partial(
            plain.simulate, chooser=kernels.get("selection"), forks=kernels.get("branching")
        )
        self.empty = backend.empty if isinstance(backend, CudaKernels) else plain.empty
        self.simulate = kernels.get("rollout", stepwise)
        self.vary = kernels.get("noise", plain.vary)
        self.adapt = partial(plain.adapt, adapt_to=kernels.get("adaptation"))
        self.credit = plain.credit
        self.backup = kernels.get("backup", plain.backup)
        self.widen = kernels.get("widening", plain.widen)
        self.refit = kernels.get("refit", plain.refit)
        self.deepen = kernels.get("deepening", plain.deepen)
        self.learn = kernels.get("learning", plain.learn)
        self.choose_deep = kernels.get("sweep's choice", sweep_step.choose)
        self.regroup = kernels.get("sweep's branching", sweep_step.regroup)


def can_fuse(recipe: Recipe) -> bool:
    """Tell whether a model's fused rollout could select for this search."""
    return recipe.usual_choice and recipe.config.buffer_size <= MOST_POINTS


def _phases_of(recipe: Recipe, problem: Problem) -> list[str]:
    """List the phases that a search has. The paper's neither branches, adapts nor learns."""
    adapts = recipe.config.adaptive_noise
    sweeps = recipe.config.sweep_depth and not problem.backend.fused
    has = {
        "branching": recipe.config.branching and not problem.backend.fused,
        "noise": adapts,
        "adaptation": adapts,
        "learning": recipe.config.learns,
        **dict.fromkeys(("sweep's choice", "sweep's branching"), sweeps),
    }
    return [name for name in RULES if has.get(name, True)]


def _backend_kernels(plain: TorchPhases, problem: Problem) -> Any:
    """Bind the kernels of the decision's backend, or say why it has none."""
    if problem.backend.kernels == "cpu":
        from cmcgs_torch.search.kernels.cpu.phases import CpuKernels  # which loads Numba

        return CpuKernels(plain, problem.backend.checker)
    if problem.backend.kernels is None:
        return problem.backend.obstacle
    if plain.config.buffer_size > MOST_POINTS:
        return f"a GPU's kernels take a buffer_size of at most {MOST_POINTS:,}"
    return CudaKernels(plain, problem)
