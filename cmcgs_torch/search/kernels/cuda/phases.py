"""Call a GPU's kernels, each held to torch at first. They change the graph's tensors in place."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_torch.clustering.ward import labels_in_torch
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.runtime import trial
from cmcgs_torch.core.runtime.agreement import Function, Pair
from cmcgs_torch.core.runtime.copies import clone_all
from cmcgs_torch.core.states import State
from cmcgs_torch.search.adaptive.adaptation import Adaptation
from cmcgs_torch.search.graph import Graph, empty_graph
from cmcgs_torch.search.kernels.cuda import launch
from cmcgs_torch.search.kernels.cuda.contests import Sizes, contests
from cmcgs_torch.search.kernels.cuda.near_ties import widen_but_for_ties
from cmcgs_torch.search.kernels.params import KernelParams
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases import rollout, select
from cmcgs_torch.search.phases.in_torch import TorchPhases
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Visits


class CudaKernels:
    """The kernels of one decision on a GPU. `plain` is their reference, with Ward in torch too."""

    def __init__(self, plain: TorchPhases, problem: Problem) -> None:
        self._plain = TorchPhases(plain.recipe._replace(cluster=labels_in_torch), problem)
        self._problem, self._checker = problem, problem.backend.checker
        self._config, self._params = plain.config, KernelParams.of(plain.config)
        self.variants: dict[str, gpu.Variant | None] = {}

    def offered(self) -> dict[str, Function | str]:
        """Give each phase's kernel, or the reason why there is none."""
        backend = self._problem.backend
        return {
            "selection": "a GPU has this kernel only inside a fused rollout",
            "rollout": self.simulate if backend.fused else backend.why_not_fused,
            **dict.fromkeys(("branching", "noise", "adaptation"), "compile=True fuses it"),
            "backup": self.backup,
            "widening": self.widen,
            "refit": self.refit,
            "deepening": self.deepen,
            "learning": self.learn,
            **dict.fromkeys(("sweep's choice", "sweep's branching"), "a GPU has no such kernel"),
        }

    def prepare(self, names: set[str], features: int) -> None:
        """Choose a variant of each of these kernels, by a trial if none is cached."""
        problem, chosen = self._problem, self._checker.chosen
        sizes = Sizes.of(self._config, problem, features)
        listed = partial(contests, problem, sizes, names)
        self.variants = trial.choose(self._checker, problem.space.low.device, sizes, listed)
        chosen["widening"] = chosen["widening"] or "torch: with one node a layer, it never runs"
        if "rollout" in names:
            chosen["selection"] = "as the rollout"

    def empty(self, roots: int, layers: int, features: int) -> Graph:
        """Copy the first graph from a constant, which takes fewer launches than filling it."""
        make, space = partial(empty_graph, self._config), self._problem.space
        return clone_all(self._checker.constant(make, space, roots, layers, features))

    def simulate(
        self, decision: Decision, graph: Graph, noise: Noise, depth: Tensor | None
    ) -> tuple[Visits, Outcome]:
        """Select and roll out inside the model's fused rollout."""

        def reference(problem: Problem, roots: State, graph: Graph, noise: Noise) -> Any:
            inner = decision._replace(problem=problem, roots=roots)
            visits, outcome = self._plain.simulate(inner, graph, noise, None)
            return visits, outcome._replace(first=None)

        settings = (self.variants["rollout"], self._params, self._config.discount)
        functions = (partial(launch.simulate, *settings), reference, self._retrace)
        sizes = len(noise.uniform), noise.greedy.numel()
        return fused.checked(decision.problem, functions, *sizes, decision.roots, graph, noise)

    def backup(self, graph: Graph, visits: Visits, outcome: Outcome, depth: Tensor | None) -> Graph:
        """Store an iteration."""
        limits = self._checker.constant(self._problem.space.limits, self._config.clip_margin)
        depth = self._plain.depth_or(visits.node.shape[1], graph, depth)
        pair = self._pair("backup", launch.backup, limits, self._plain.backup)
        return self._checker.kernel(pair, graph, visits, outcome, depth)

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        """Cluster the due layers, and take their new nodes."""
        pair = self._pair("widening", launch.widen, self._params, self._plain.widen)
        if self.variants["widening"] != gpu.TRITON:  # whose costs are float64
            pair = pair._replace(retrace=partial(widen_but_for_ties, self._plain.widen))
        return self._checker.kernel(pair, graph, depth)

    def refit(self, graph: Graph) -> Graph:
        """Fit all nodes."""
        if not self.variants["refit"]:  # Triton has no softmax
            return self._plain.refit(graph)
        pair = self._pair("refit", launch.refit, self._params, self._plain.refit)
        return self._checker.kernel(pair, graph)

    def deepen(self, graph: Graph, grew: Tensor | bool) -> Graph:
        """Credit the stored trajectories with the step that they lack."""
        share = self._plain.missing_step_share
        pair = self._pair("deepening", launch.deepen, share, self._plain.deepen)
        return self._checker.kernel(pair, graph, grew)

    def learn(self, *arguments: Any) -> Adaptation:
        """Update what each root has learned."""
        if not self.variants["learning"]:  # Triton has no such kernel
            return self._plain.learn(*arguments)
        pair = self._pair("learning", launch.learn, self._config, self._plain.learn)
        return self._checker.kernel(pair, *arguments)

    def _pair(self, name: str, kernel: Function, setting: Any, reference: Function) -> Pair:
        variant = self.variants[name]
        return Pair(name, partial(kernel, variant and variant.program, setting), reference)

    def _retrace(
        self, problem: Problem, result: Any, roots: State, graph: Graph, noise: Noise
    ) -> tuple[Visits, Outcome]:
        """Choose from the kernel's features, and play its actions.

        Otherwise one state on the border of two nodes would change all the steps that follow.
        """
        of_kernel, recipe, visits = result[0], self._plain.recipe, []
        trajectories = rollout.start(self._config, problem, roots, noise, None)
        choose = partial(select.choose, self._config, recipe.bandit, graph, noise)
        inside = torch.ones_like(noise.greedy[:, 0])
        for layer in range(len(noise.normal)):
            features = trajectories.features(recipe.features).unflatten(0, trajectories.shape)
            chosen = choose(layer, of_kernel.features[:, layer], trajectories.proposals(), inside)
            visits.append(chosen._replace(features=features))
            trajectories.step(of_kernel.actions[:, layer])
        return select.stacked(visits), rollout.roll_out(trajectories, noise)._replace(first=None)
