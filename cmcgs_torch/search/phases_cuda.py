"""The phases on a GPU's kernels, for float32. Each is checked, and given up, on its own."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_jit.cuda.program import Program
from cmcgs_torch.clustering.ward import labels_in_torch
from cmcgs_torch.core import fused
from cmcgs_torch.core.cuda import trial
from cmcgs_torch.core.cuda.copies import clone_all
from cmcgs_torch.core.cuda.twins import Function, Pair
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.states import State
from cmcgs_torch.search import kernels_cuda, rollout, select
from cmcgs_torch.search.contests import Sizes, contests
from cmcgs_torch.search.graph import Graph, empty_graph
from cmcgs_torch.search.kernel_params import KernelParams
from cmcgs_torch.search.near_ties import widen_but_for_ties
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases import Recipe, TorchPhases
from cmcgs_torch.search.rollout import Outcome
from cmcgs_torch.search.select import Visits


class CudaPhases(TorchPhases):
    """The kernels change the graph's tensors in place."""

    def __init__(self, recipe: Recipe, problem: Problem, shipped: set[str]) -> None:
        super().__init__(recipe, problem, shipped)
        assert problem.twins
        self._twins, self._params = problem.twins, KernelParams.of(recipe.config)
        self._problem = problem
        self._plain = TorchPhases(recipe._replace(cluster=labels_in_torch), problem, shipped)

    def empty(self, roots: int, layers: int, features: int) -> Graph:
        """Make the first graph, and choose the variants of the kernels for its sizes."""
        problem, sizes = self._problem, Sizes.of(self.config, self._problem, features)
        listed = partial(contests, problem, sizes, self._shipped)
        problem.variants = trial.choose(self._twins, self.space.low.device, sizes, listed)
        make = partial(empty_graph, self.config)
        return clone_all(self._twins.constant(make, self.space, roots, layers, features))

    def simulate(
        self, decision: Decision, graph: Graph, noise: Noise, depth: Tensor | None
    ) -> tuple[Visits, Outcome]:
        if not decision.problem.fused:
            return super().simulate(decision, graph, noise, depth)

        def twin(problem: Problem, roots: State, graph: Graph, noise: Noise) -> Any:
            own = decision._replace(problem=problem, roots=roots)
            visits, outcome = self._plain.simulate(own, graph, noise, None)
            return visits, outcome._replace(first=None)

        kernel = partial(kernels_cuda.simulate, self._params, self.config.discount)
        sizes = len(noise.uniform), noise.greedy.numel()
        functions = (kernel, twin, self._retrace)
        return fused.checked(decision.problem, functions, *sizes, decision.roots, graph, noise)

    def back_up(
        self, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor | None
    ) -> Graph:
        limits = self._twins.constant(self.space.limits, self.config.clip_margin)
        pair = self._pair("backup", kernels_cuda.back_up, limits, self._plain.back_up)
        depth = self._depth(graph, visits.node.shape[1], depth)
        return self._twins.kernel(pair, graph, visits, outcome, depth)

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        pair = self._pair("widening", kernels_cuda.widen, self._params, self._plain.widen)
        if self._program("widening"):
            pair = pair._replace(retrace=partial(widen_but_for_ties, self._plain.widen))
        return self._twins.kernel(pair, graph, depth)

    def refit(self, graph: Graph) -> Graph:
        if not self._problem.variants["refit"]:  # Triton has no softmax
            return self._plain.refit(graph)
        pair = self._pair("refit", kernels_cuda.refit, self._params, self._plain.refit)
        return self._twins.kernel(pair, graph)

    def deepen(self, graph: Graph, grew: Tensor | bool) -> Graph:
        pair = self._pair("deepening", kernels_cuda.deepen, self._share, self._plain.deepen)
        return self._twins.kernel(pair, graph, grew)

    def _pair(self, name: str, launch: Function, setting: Any, twin: Function) -> Pair:
        return Pair(name, partial(launch, self._program(name), setting), twin)

    def _program(self, name: str) -> Program | None:
        variant = self._problem.variants[name]
        return variant and variant.program

    def _depth(self, graph: Graph, layers: int, depth: Tensor | None) -> Tensor:
        if depth is not None:
            return depth
        return self._twins.constant(
            partial(torch.full_like, dtype=torch.long), graph.worst_step, layers
        )

    def _retrace(
        self, problem: Problem, found: Any, roots: State, graph: Graph, noise: Noise
    ) -> tuple[Visits, Outcome]:
        """Choose from the kernel's features, and play its actions. Otherwise one state on the
        border of two nodes would change all the steps that follow."""
        theirs, visits = found[0], []
        trajectories = rollout.start(self.config, problem, roots, noise, None)
        choose = partial(select.choose, self.config, self.recipe.bandit, graph, noise)
        inside = torch.ones_like(noise.greedy[:, 0])
        for layer in range(len(noise.normal)):
            own = trajectories.features(self.recipe.features).unflatten(0, trajectories.shape)
            chosen = choose(layer, theirs.features[:, layer], trajectories.proposals(), inside)
            visits.append(chosen._replace(features=own))
            trajectories.step(theirs.actions[:, layer])
        return select.stacked(visits), rollout.roll_out(trajectories, noise)._replace(first=None)
