"""The phases on Numba's kernels, for float32 on a CPU. They change the graph's tensors in place."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_jit.compiler import unchecked
from cmcgs_jit.threads import in_threads
from cmcgs_torch.clustering.merging_cpu import array_labels
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout_stats_cpu import array
from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search import backup_cpu, fit_cpu, select_cpu, widen_cpu
from cmcgs_torch.search.algorithm import Phases
from cmcgs_torch.search.arrays_cpu import views
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.kernel_params import KernelParams
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases import Recipe, TorchPhases
from cmcgs_torch.search.rollout import Outcome
from cmcgs_torch.search.select import Visits

_NOTHING = np.zeros((0, 0, 0), np.float32)
_SCALAR = 16  # a step of these loops takes about as long as so many multiplications of a product


class CpuPhases(TorchPhases):
    def __init__(self, recipe: Recipe, problem: Problem, shipped: set[str]) -> None:
        super().__init__(recipe, problem, shipped)
        self._params = KernelParams.of(self.config)
        self._limits = self.space.limits(self.config.clip_margin).numpy()
        nothing = [None] * len(Graph._fields)
        self._viewed: tuple[Any, Any] = nothing, nothing
        self._all_ours, self._checked = shipped >= set(Phases._fields), set[Any]()

    def select(
        self, depth: Tensor, graph: Graph, trajectories: Trajectories, noise: Noise
    ) -> Visits:
        arrays, draws, depths = self._views(graph), views(noise), depth.numpy()
        (layers, roots, width, size), features = (
            draws.normal.shape,
            arrays.samples.features.shape[3],
        )
        rows: Any = (roots, layers, width)
        parts = (((*rows, features), np.float32), ((*rows, size), np.float32), (rows, np.int64))
        visits: Any = Visits._make(np.empty(*part) for part in parts)
        actions = np.empty((roots, width, size), np.float32)
        policies = (arrays.nodes, arrays.layers.num_nodes, arrays.initial_std, arrays.learned.gain)
        fixed = (*policies, self._params, draws)
        cost = _SCALAR * width * (features + size)
        for layer in range(layers):
            x = array(trajectories.features(self.recipe.features)).reshape(roots, width, features)
            proposals = trajectories.proposals()
            proposed = _NOTHING if proposals is None else array(proposals)
            own = (layer, x, proposed, depths, visits, actions)
            choose = unchecked(select_cpu.choose) if layer else self._kernel(select_cpu.choose)
            in_threads(choose, roots, cost, *fixed, *own)
            trajectories.step(actions)
            if trajectories.over:
                break
        return Visits._make(map(torch.from_numpy, visits))

    def back_up(
        self, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor | None
    ) -> Graph:
        (roots, layers, _), (stats, rewards, credits, _) = visits.node.shape, outcome
        earned = (views(stats), array(rewards), _NOTHING if credits is None else array(credits))
        depths = np.full(roots, layers) if depth is None else depth.numpy()
        given = (self._views(graph), views(visits), *earned, depths, self._limits)
        cost = _SCALAR * visits.features.numel() // roots
        in_threads(self._kernel(backup_cpu.store), roots, cost, *given)
        return graph

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        arrays = self._views(graph)
        going = np.ones(len(arrays.worst_step), np.int64) if depth is None else depth.numpy()
        points = arrays.samples.features.reshape(-1, *arrays.samples.features.shape[2:])
        mask = np.zeros(points.shape[:2], np.bool_)
        if self._kernel(widen_cpu.mark_due)(arrays, self._params, going, mask):
            labels = array_labels(points, arrays.layers.num_nodes.ravel() + 1, mask)
            self._kernel(widen_cpu.apply_clusters)(arrays, self._params, labels)
        return graph

    def refit(self, graph: Graph) -> Graph:
        arrays = self._views(graph)
        features, kernels = arrays.samples.features, map(self._kernel, fit_cpu.KERNELS)
        given = (arrays, self._params, *kernels)
        in_threads(fit_cpu.refit, len(features), _SCALAR * features[0].size, *given)
        return graph

    def _kernel(self, kernel: Any) -> Any:
        """Its types are checked once a decision, unless a phase in torch may change them."""
        if kernel in self._checked:
            return unchecked(kernel)
        if self._all_ours:
            self._checked.add(kernel)
        return kernel

    def _views(self, graph: Graph) -> Any:
        """Only the parts that have been replaced since the last call are viewed anew."""
        old, arrays = self._viewed
        if old is not graph:
            parts = zip(graph, old, arrays, strict=True)
            arrays = Graph._make(known if new is was else views(new) for new, was, known in parts)
            self._viewed = graph, arrays
        return arrays
