"""`Phases` on Triton's kernels, for float32. Each is chosen, checked and given up on its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering.ward import labels_in_torch, ward_labels
from cmcgs_torch.core import fused
from cmcgs_torch.core.cuda.copies import clone_all
from cmcgs_torch.core.cuda.twins import Pair, Twins
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.states import State
from cmcgs_torch.core.tally import Tally
from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search import kernels_cuda
from cmcgs_torch.search.bandit import Bandit
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.kernel_params import KernelParams
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases import Phases
from cmcgs_torch.search.rollout import roll_out
from cmcgs_torch.search.select import Visits, choose


@dataclass
class CudaPhases(Phases):
    """The kernels change the graph's tensors in place."""

    twins: Twins = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._params = KernelParams.of(self.config)

    def empty(self, make: Callable[..., Graph], *sizes: int) -> Graph:
        return clone_all(self.twins.constant(make, *sizes))

    def simulate(
        self, problem: Problem, roots: State, graph: Graph, noise: Noise, depth: Tensor | None
    ) -> tuple[Visits, Tally]:
        if not problem.fused:
            return super().simulate(problem, roots, graph, noise, depth)
        kernel = partial(kernels_cuda.simulate, self._params, self.config.discount)
        functions = (kernel, self._unfused, self._retrace)
        return fused.checked(
            problem, functions, len(noise.uniform), noise.greedy.numel(), roots, graph, noise
        )

    def back_up(self, graph: Graph, visits: Visits, outcome: Tally, depth: Tensor) -> Graph:
        limits = self.twins.constant(self.space.limits, self.config.clip_margin)
        pair = Pair("backup", partial(kernels_cuda.back_up, limits), super().back_up)
        return self.twins.kernel(pair, graph, visits, outcome, depth)

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        if self.cluster is not ward_labels:
            return super().widen(graph, depth)
        twin = partial(Phases.widen, replace(self, cluster=labels_in_torch))
        pair = Pair("widening", partial(kernels_cuda.widen, self._params), twin)
        return self.twins.kernel(pair, graph, depth)

    def refit(self, graph: Graph) -> Graph:
        if type(self.bandit) is not Bandit:
            return super().refit(graph)
        pair = Pair("refit", partial(kernels_cuda.refit, self._params), super().refit)
        return self.twins.kernel(pair, graph)

    def deepen(self, graph: Graph, share: float, grew: Tensor | bool) -> Graph:
        pair = Pair("deepening", kernels_cuda.deepen, super().deepen)
        return self.twins.kernel(pair, graph, share, grew)

    def full_depth(self, graph: Graph, layers: int) -> Tensor:
        full = partial(torch.full, dtype=torch.long, device=graph.worst_step.device)
        return self.twins.constant(full, (len(graph.worst_step),), layers)

    def _unfused(self, problem: Problem, roots: State, graph: Graph, noise: Noise) -> Any:
        visits, outcome = super().simulate(problem, roots, graph, noise, None)
        return Visits(*(part[:, : len(noise.normal)] for part in visits)), outcome

    def _retrace(
        self, problem: Problem, found: Any, roots: State, graph: Graph, noise: Noise
    ) -> tuple[Visits, Tally]:
        """Choose from the kernel's features, and play its actions: a node would not stay alone in
        differing, after a state that lies on a border."""
        theirs, visits, (count, width) = found[0], [], noise.greedy.shape
        trajectories = Trajectories(problem, roots, width, self.config.discount)
        inside = noise.greedy.new_ones(count)
        for layer in range(len(noise.normal)):
            given = (
                graph,
                noise,
                layer,
                theirs.features[:, layer],
                trajectories.proposals(),
                inside,
            )
            own = trajectories.features(self.features).unflatten(0, (count, width))
            visits.append(choose(self.config, self.bandit, *given)._replace(features=own))
            trajectories.step(theirs.actions[:, layer])
        roll_out(trajectories, noise)
        stacked = Visits(*(torch.stack(part, dim=1) for part in zip(*visits, strict=True)))
        return stacked, trajectories.outcome()
