"""Call the CPU's kernels, each held to torch at first. They change the graph's tensors in place."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_jit.compiler import unchecked
from cmcgs_jit.threads import in_threads
from cmcgs_torch.clustering.merging_cpu import array_labels
from cmcgs_torch.core.rollout.stats import RolloutStats
from cmcgs_torch.core.rollout.stats_cpu import array
from cmcgs_torch.core.runtime.agreement import Function, Pair
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.search.adaptive.spread import Evidence
from cmcgs_torch.search.graph import Graph, Learned
from cmcgs_torch.search.kernels.cpu import backup, branch, refit, spread, sweep_step, widen
from cmcgs_torch.search.kernels.cpu.arrays import NOTHING, STEP_COST, GraphViews, views
from cmcgs_torch.search.kernels.cpu.chooser import CheckedChooser, CpuChooser
from cmcgs_torch.search.kernels.params import KernelParams
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases.branch import Forks
from cmcgs_torch.search.phases.in_torch import TorchPhases
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Chooser, Visits
from cmcgs_torch.search.phases.sweep_step import (
    Draws,
    Fates,
    Orders,
    Parts,
    Turn,
    calm_rows,
    choose,
    regroup,
)
from cmcgs_torch.search.presets import probes

_ON_THE_GRAPH = ("selection", "backup", "refit")
_EMPTY = np.zeros((0, 0), np.float32)  # stands for None


class CpuKernels:
    """The kernels of one decision on a CPU. `plain` is their reference."""

    def __init__(self, plain: TorchPhases, checker: KernelChecker) -> None:
        self._plain, self._checker = plain, checker
        self._params, self._views = KernelParams.of(plain.config), GraphViews()
        self._limits = plain.space.limits(plain.config.clip_margin).numpy()
        self._types_can_change, self._typed = True, set[Any]()
        self._trusts_forks = checker.trusts("branching")
        self._latest: dict[type, Any] = {}

    def offered(self) -> dict[str, Function | str]:
        """Give each phase's kernel, or the reason why a CPU has none."""
        plain = self._plain
        return {
            "selection": self._chooser,
            "rollout": plain.backend.why_not_fused,
            "branching": self._checked("branching", self._forks, plain.forks),
            "noise": self._checked("noise", self._vary, plain.vary),
            "adaptation": self._checked("adaptation", self._adapt, plain.adapt_to),
            "backup": self._checked("backup", self._backup, plain.backup),
            "widening": self._checked("widening", self._widen, plain.widen),
            "refit": self._checked("refit", self._refit, plain.refit),
            "deepening": "it is a single sum",
            "learning": "it is a few matrix products",
            "sweep's choice": self._checked("sweep's choice", self._choose_deep, choose),
            "sweep's branching": self._checked("sweep's branching", self._regroup, regroup),
        }

    def prepare(self, names: set[str], features: int) -> None:
        """Take note of the kernels that were chosen."""
        self._checker.chosen |= dict.fromkeys(names, "Numba")
        self._types_can_change = (
            not names.issuperset(_ON_THE_GRAPH) or self._plain.recipe.credit is not None
        )

    def _checked(self, name: str, kernel: Function, reference: Function) -> Function:
        """Wrap a kernel in its checks, unless it has passed them all."""
        pair = Pair(name, kernel, reference)
        return kernel if self._checker.trusts(name) else partial(self._call, pair)

    def _call(self, pair: Pair, *arguments: Any) -> Any:
        allowed = self._checker.allows(pair, *arguments)
        return pair.fast(*arguments) if allowed else pair.reference(*arguments)

    def _chooser(self, graph: Graph, noise: Noise, depth: Tensor) -> Chooser:
        fast = CpuChooser(self._params, self._views.of(graph), noise, depth)
        if self._checker.trusts("selection"):
            return fast
        return CheckedChooser(fast, self._plain.recipe, self._checker, graph, noise, depth)

    def _forks(
        self,
        learned: Learned,
        stats: RolloutStats,
        violation: Tensor | None,
        pick: Tensor,
        *sizes: int,
    ) -> Forks | None:
        """Choose the parents. Once it is trusted, it returns None if all rows are their own."""
        out = np.empty(pick.shape, np.int64), np.empty(pick.shape, np.bool_)
        violations = _EMPTY if violation is None else array(violation)
        inputs = (self._viewed(learned), self._viewed(stats), violations, pick.numpy())
        if not self._entry(branch.forks)(*inputs, *sizes, *out) and self._trusts_forks:
            return None
        return Forks(*map(torch.from_numpy, out))

    def _vary(
        self, learned: Learned, normal: Tensor, factor: float, paired: bool, shaped: bool
    ) -> Tensor:
        out = np.empty(normal.shape, np.float32)
        spread.vary(
            self._viewed(learned),
            array(normal),
            factor,
            paired,
            shaped,
            probes(normal.shape[2]),
            out,
        )
        return torch.from_numpy(out)

    def _adapt(self, learned: Learned, noise: Tensor, evidence: Evidence) -> tuple[Learned, Tensor]:
        returns, count = evidence.returns.clone(), probes(noise.shape[2])
        seen = views(evidence._replace(returns=returns))
        self._entry(spread.adapt)(self._viewed(learned), array(noise), *seen, count)
        returns[:, :count] = -torch.inf
        return learned, returns

    def _choose_deep(
        self, orders: Orders, draws: Draws, parts: Parts, step: int, states: Tensor
    ) -> tuple[Parts, Tensor]:
        actions = np.empty(parts.wild.shape, np.float32)
        inputs = (*self._sweep(orders, draws, parts), step, calm_rows(actions.shape[1]))
        self._entry(sweep_step.choose)(*inputs, array(states), actions)
        return parts, torch.from_numpy(actions)

    def _regroup(
        self, orders: Orders, draws: Draws, parts: Parts, step: int, fates: Fates
    ) -> tuple[Parts, Turn]:
        sound, ended, reward, worth = fates
        out = [np.empty(sound.shape, dtype) for dtype in (np.bool_, np.bool_, np.int64)]
        inputs = (*self._sweep(orders, draws, parts), step, calm_rows(sound.shape[1]))
        flags = (array(x, torch.bool) for x in (sound, ended))
        numbers = array(reward), _EMPTY if worth is None else array(worth)
        self._entry(sweep_step.regroup)(*inputs, *flags, *numbers, *out)
        return parts, Turn(*map(torch.from_numpy, out))

    def _sweep(self, *parts: Any) -> Iterator[Any]:
        """View a sweep's orders, draws and parts."""
        kinds = (sweep_step.OrderArrays, sweep_step.DrawArrays, sweep_step.PartArrays)
        return map(self._viewed, parts, kinds)

    def _viewed(self, parts: Any, kind: Any = None) -> Any:
        """View a named tuple as arrays, once for as long as it is the latest of its type."""
        known, arrays = self._latest.get(type(parts), (None, None))
        if known is not parts:
            arrays = (kind or type(parts))(*map(views, parts))
            self._latest[type(parts)] = parts, arrays
        return arrays

    def _backup(
        self, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor | None
    ) -> Graph:
        (roots, layers, _), (stats, rewards, credits, *_) = visits.node.shape, outcome
        earned = (views(stats), array(rewards), NOTHING if credits is None else array(credits))
        depths = np.full(roots, layers) if depth is None else depth.numpy()
        inputs = (self._views.of(graph), views(visits), *earned, depths, self._limits)
        cost = STEP_COST * visits.features.numel() // roots
        in_threads(self._entry(backup.backup), roots, cost, *inputs)
        return graph

    def _widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        arrays = self._views.of(graph)
        going = np.ones(len(arrays.worst_step), np.int64) if depth is None else depth.numpy()
        points = arrays.samples.features.reshape(-1, *arrays.samples.features.shape[2:])
        mask = np.zeros(points.shape[:2], np.bool_)
        if self._entry(widen.mark_due)(arrays, self._params, going, mask):
            labels = array_labels(points, arrays.layers.num_nodes.ravel() + 1, mask)
            self._entry(widen.apply_clusters)(arrays, self._params, labels)
        return graph

    def _refit(self, graph: Graph) -> Graph:
        arrays = self._views.of(graph)
        features, kernels = arrays.samples.features, map(self._entry, refit.KERNELS)
        inputs = (arrays, self._params, *kernels)
        in_threads(refit.refit, len(features), STEP_COST * features[0].size, *inputs)
        return graph

    def _entry(self, kernel: Any) -> Any:
        """Skip Numba's check of a kernel's types after its first call, if they cannot change."""
        if kernel in self._typed and not (self._types_can_change or self._checker.refused):
            return unchecked(kernel)
        self._typed.add(kernel)
        return kernel
