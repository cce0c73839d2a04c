"""Seeded inputs on which a trial runs each of the search's phases once. See `Contest.case`.

Unlike the first iterations of a real search, they reach every branch of a kernel: rings that are
empty or have wrapped, layers that split or refuse to, equal nodes and returns, and lost
trajectories.
"""

from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor

from cmcgs_jit import gpu
from cmcgs_torch.clustering.ward import ward_labels
from cmcgs_torch.core.rollout.stats import RolloutStats
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.trial_decision import trial_decision
from cmcgs_torch.search import noise, rules
from cmcgs_torch.search.adaptive.adaptation import Adaptation
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, empty_graph
from cmcgs_torch.search.kernels.cuda.contests import Sizes
from cmcgs_torch.search.kernels.cuda.phases import CudaKernels
from cmcgs_torch.search.phases.in_torch import TorchPhases
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Visits

_MOST_VALUES = 1 << 24  # in a graph's rings, or in an iteration's visits


class Case:
    """A search of some sizes in the middle of a decision, on one variant of a kernel."""

    def __init__(
        self,
        checker: KernelChecker,
        variant: gpu.Variant,
        device: torch.device,
        sizes: Sizes,
        stand_in: Any = None,
    ) -> None:
        each = sizes.layers * max(sizes.slots, sizes.width) * (sizes.features + sizes.actions)
        self.sizes = sizes._replace(roots=max(1, min(sizes.roots, _MOST_VALUES // each)))
        parts: Any = [None] * 4  # only the rollout needs a model
        if stand_in:
            parts = resolve_name(stand_in[0])(*stand_in[1:], device, self.sizes.roots)
        self.decision = trial_decision(checker, device, sizes.actions, parts)
        self.random, self.features = self.decision.random, parts[1]
        self.config = CMCGSConfig(
            buffer_size=sizes.slots,
            max_nodes=sizes.nodes,
            expansion_threshold=max(1, sizes.slots // (2 * sizes.nodes)),
            epsilon=0.5 if sizes.top else 1.0,
            num_top=sizes.top or 1,
            rollout_length=sizes.rollout_length,
            bandit="softmax" if sizes.softmax else "gaussian",
            feedback=sizes.feedback,
            warm_start=sizes.feedback,
            foresight=1.0 if sizes.measures else None,
            doubt=True,
            discount=0.9,
            policy_share=0.3,
            clip_margin=0.5,
        )
        self.variant, self.graph = variant, self._graph()

    def kernels(self, name: str) -> CudaKernels:
        """Bind the kernels, of which the one of that name runs as this case's variant."""
        bandit = rules.Softmax() if self.sizes.softmax else rules.Bandit()
        recipe = rules.Recipe(self.config, self.features, ward_labels, bandit, None)
        kernels = CudaKernels(TorchPhases(recipe, self.decision.problem), self.decision.problem)
        kernels.variants[name] = self.variant
        return kernels

    def integers(self, below: Any, *shape: int) -> Tensor:
        """Draw integers from 0 up to `below`."""
        return (self.random.uniform(*shape) * below).long()

    def iteration(self) -> tuple[Visits, Outcome]:
        """Make trajectories of which some end early, and some are not finite."""
        roots, width, layers, rollout_length, *_ = sizes = self.sizes
        normal, uniform, steps = self.random.normal, self.random.uniform, layers + rollout_length
        features = normal(roots, layers, width, sizes.features)
        features[..., -1].masked_fill_(uniform(roots, layers, width) < 0.1 / layers, torch.nan)
        nodes = self.integers(sizes.nodes, roots, layers, width)
        visits = Visits(features, normal(roots, layers, width, sizes.actions), nodes)
        unfinished = uniform(roots, width) < 0.8
        length = torch.where(unfinished, steps, 1 + self.integers(steps, roots, width))
        returns = (
            (3 * normal(roots, width)).round().masked_fill(uniform(roots, width) < 0.1, -torch.inf)
        )
        stats = RolloutStats(returns, length, unfinished, normal(roots, width))
        return visits, Outcome(stats, normal(roots, steps, width), normal(roots, steps, width))

    def _graph(self) -> Graph:
        sizes, normal, uniform = self.sizes, self.random.normal, self.random.uniform
        layers = (sizes.roots, sizes.layers)
        graph = empty_graph(self.config, self.decision.problem.space, *layers, sizes.features)
        samples, nodes, slots = graph.samples, graph.nodes, (*layers, sizes.slots)

        written, num_nodes = graph.layers.written, graph.layers.num_nodes
        written += sizes.slots // 2 + self.integers(3 * sizes.slots, *layers)
        written[:, 2::7] = 0
        num_nodes += self.integers(sizes.nodes, *layers)
        num_nodes[:, 1::2] = max(1, sizes.nodes - 1)
        empty = torch.arange(sizes.slots, device=written.device) >= written[..., None]

        blobs = 8 * normal(*layers, sizes.nodes, sizes.features)
        of_slot = self.integers(sizes.nodes, *slots, 1)
        samples.features.copy_(
            blobs.take_along_dim(of_slot, dim=2) + normal(*slots, sizes.features)
        )
        # An outlier, whose cluster is too small. Measured from it, float32 would blur the others.
        samples.features[:, 3::4, 1 % sizes.slots] += 300
        samples.node.copy_(self.integers(num_nodes[..., None], *slots)).masked_fill_(empty, -1)
        samples.returns.copy_((20 * normal(*slots)).round()).masked_fill_(empty, -torch.inf)
        samples.unfinished.copy_(uniform(*slots) < 0.5)
        for x in (samples.actions, nodes.state_mean, nodes.action_mean, nodes.top_actions):
            x += 0.5 * normal(*x.shape)
        for x in (nodes.state_std, nodes.action_std):
            x *= 0.8 + 0.2 * uniform(*x.shape)
        for x in (nodes.state_mean, nodes.state_std):
            x[:, :, sizes.nodes // 2] = x[:, :, 0]
        nodes.counts.copy_(self.integers(2 * self.config.expansion_threshold, *nodes.counts.shape))
        graph.learned.gain.copy_(0.1 * normal(*graph.learned.gain.shape))
        graph.best.unfinished[::2] = True
        graph.best.returns[:] = 0
        graph.worst_step.copy_(normal(sizes.roots))
        return graph._replace(slot_ties=self.random.permutation(sizes.slots))


def rollout(*arguments: Any) -> None:
    """Roll out on the model's stand-in, which the last argument describes."""
    case = Case(*arguments)
    drawn = noise.draw(case.random, case.graph, case.config, case.sizes.layers, case.sizes.width)
    drawn = drawn._replace(scripted=case.sizes.width // 4)
    case.kernels("rollout").simulate(case.decision, case.graph, drawn, None)


def backup(*arguments: Any) -> None:
    """Store an iteration. As below, the arguments are those of a `Case`."""
    case = Case(*arguments)
    case.kernels("backup").backup(case.graph, *case.iteration(), None)


def widening(*arguments: Any) -> None:
    """Widen the graph."""
    case = Case(*arguments)
    case.kernels("widening").widen(case.graph, None)


def refit(*arguments: Any) -> None:
    """Refit the graph."""
    case = Case(*arguments)
    case.kernels("refit").refit(case.graph)


def deepening(*arguments: Any) -> None:
    """Deepen the graph."""
    case = Case(*arguments)
    case.kernels("deepening").deepen(case.graph, True)


def learning(*arguments: Any) -> None:
    """Learn from the graph twice, so that the second time adds to the first."""
    case = Case(*arguments)
    graph, normal, samples = case.graph, case.random.normal, case.graph.samples
    roots, layers, slots, features = samples.features.shape
    order = torch.arange(slots, device=samples.node.device)
    shifts = torch.arange(layers, device=order.device)[:, None]
    samples.trajectory.copy_(1 + (order + shifts) % slots + slots * (order == 3) * shifts)
    samples.rewards.copy_(samples.actions[:, :1, :, 0].roll(-1, 2) + normal(roots, layers, slots))
    samples.features[..., -1] = 7  # which gets no gain
    graph.learned.scale.mul_(0.1 + case.random.uniform(*graph.learned.scale.shape))
    weights, learn = (
        case.random.uniform(roots, layers, slots) / slots,
        case.kernels("learning").learn,
    )
    next_root = (normal(roots, features), normal(roots, features).square()) if layers > 1 else None
    first = learn(graph, Adaptation.for_graph(None, graph), weights, None)
    learn(graph, first, weights.flip(2), next_root)
