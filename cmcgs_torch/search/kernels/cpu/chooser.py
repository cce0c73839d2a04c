"""The `Chooser` on the CPU's kernel, which writes each layer's visits straight into one array."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_jit.compiler import unchecked
from cmcgs_jit.threads import in_threads
from cmcgs_torch.core.rollout.stats_cpu import array
from cmcgs_torch.core.runtime.agreement import Pair
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.kernels.cpu import select as kernel
from cmcgs_torch.search.kernels.cpu.arrays import NOTHING, STEP_COST, GraphArrays, views
from cmcgs_torch.search.kernels.params import KernelParams
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases import select
from cmcgs_torch.search.phases.select import Visits
from cmcgs_torch.search.rules import Recipe

_FEW_ROWS, _BORDER_SHARE = 8, 0.005  # of the rows, and one more, may lie between two nodes


class CpuChooser:
    """Chooses for one iteration. Its actions are an array, which the next layer overwrites."""

    def __init__(
        self, params: KernelParams, graph: GraphArrays, noise: Noise, depth: Tensor
    ) -> None:
        (layers, roots, width, size), features = noise.normal.shape, graph.samples.features.shape[3]
        rows: Any = (roots, layers, width)
        parts = (((*rows, features), np.float32), ((*rows, size), np.float32), (rows, np.int64))
        self._visits: Any = Visits._make(np.empty(*part) for part in parts)
        self._actions = np.empty((roots, width, size), np.float32)
        policies = (graph.nodes, graph.layers.num_nodes, graph.initial_std, graph.learned.gain)
        self._fixed, self._depth = (*policies, params, views(noise)), depth.numpy()
        self._shape, self._cost = (roots, width, features), STEP_COST * width * (features + size)

    def choose(self, layer: int, features: Tensor, proposed: Tensor | None) -> Any:
        """Choose a node and an action for every trajectory, and return the actions."""
        x = array(features).reshape(self._shape)
        inputs = (layer, x, NOTHING if proposed is None else array(proposed), self._depth)
        choose = unchecked(kernel.choose) if layer else kernel.choose  # the types stay the same
        in_threads(choose, len(x), self._cost, *self._fixed, *inputs, self._visits, self._actions)
        return self._actions

    def visits(self) -> Visits:
        """Return all layers' choices. Those of layers that no trajectory reached are undefined."""
        return Visits._make(map(torch.from_numpy, self._visits))


class CheckedChooser:
    """Holds the kernel to `select.choose`, and goes on with that if the two disagree.

    `inputs` are the iteration's graph, noise and depth.
    """

    def __init__(
        self, fast: CpuChooser, recipe: Recipe, checker: KernelChecker, *inputs: Any
    ) -> None:
        self._fast, self._checker, self._inputs, self.visits = fast, checker, inputs, fast.visits
        self._choose = partial(select.choose, recipe.config, recipe.bandit)
        self._pair = Pair("selection", self._on_kernel, self._in_torch, retrace=self._retrace)

    def choose(self, layer: int, features: Tensor, proposed: Tensor | None) -> Any:
        """Choose as `CpuChooser` does, or else in torch."""
        inputs: Any = (*self._inputs, layer, features, proposed)
        if self._checker.allows(self._pair, *inputs):
            return self._fast.choose(layer, features, proposed)
        visits = self._in_torch(*inputs)
        for stored, part in zip(self.visits(), visits, strict=True):
            stored[:, layer] = part
        return visits.actions

    def _on_kernel(self, _: Graph, __: Noise, ___: Tensor, layer: int, *rest: Any) -> Visits:
        self._fast.choose(layer, *rest)
        return Visits(*(part[:, layer] for part in self.visits()))

    def _in_torch(
        self, graph: Graph, noise: Noise, depth: Tensor, layer: int, x: Tensor, proposed: Any
    ) -> Visits:
        x = x.unflatten(0, (len(depth), -1))
        return self._choose(graph, noise, layer, x, proposed, layer < depth)

    def _retrace(self, result: Visits, *inputs: Any) -> Visits:
        """Choose in torch, but grant the kernel the few rows in which rounding can tip a node."""
        expected = self._in_torch(*inputs)
        other = result.node != expected.node
        if other.sum() > (other.numel() >= _FEW_ROWS) + _BORDER_SHARE * other.numel():
            return expected
        actions = torch.where(other[..., None], result.actions, expected.actions)
        return Visits(expected.features, actions, result.node)
