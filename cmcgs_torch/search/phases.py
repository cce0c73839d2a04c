"""The phases in torch, bound to a planner's settings. Its subclasses have them on kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering.methods import Cluster
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.cuda.accelerator import Accelerator
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.states import Features, State
from cmcgs_torch.core.tally import Tally
from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search.backup import store
from cmcgs_torch.search.bandit import Bandit
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.fit import refit
from cmcgs_torch.search.graph import Graph, deepen
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.rollout import roll_out
from cmcgs_torch.search.select import Visits, choose
from cmcgs_torch.search.widen import adopt, due_layers


@dataclass
class Phases:
    """`depth` [B] is the layers that each root uses, and 0 for one whose budget is spent."""

    config: CMCGSConfig
    space: ActionSpace
    features: Features
    bandit: Bandit
    cluster: Cluster
    accelerator: Accelerator | None = None

    def empty(self, make: Callable[..., Graph], *sizes: int) -> Graph:
        return make(*sizes)

    def simulate(
        self, problem: Problem, roots: State, graph: Graph, noise: Noise, depth: Tensor | None
    ) -> tuple[Visits, Tally]:
        """Select, and roll out. Without a `depth`, all roots use the layers that have noise."""
        config, width = self.config, noise.greedy.shape[1]
        horizon = None if depth is None else (depth + config.rollout_length) * (depth > 0)
        shrink = config.num_trajectories is None  # a number that was set is one to rely on
        trajectories = Trajectories(problem, roots, width, config.discount, horizon, shrink=shrink)
        depth = self.full_depth(graph, len(noise.normal)) if depth is None else depth
        visits = self.select(graph, trajectories, noise, depth)
        roll_out(trajectories, noise)
        return visits, trajectories.outcome()

    def select(
        self, graph: Graph, trajectories: Trajectories, noise: Noise, depth: Tensor
    ) -> Visits:
        """Walk every trajectory through the graph, one model call a layer."""
        visits = []
        layers = torch.arange(len(noise.normal), device=depth.device)
        for layer, inside in enumerate(layers[:, None] < depth):
            x = trajectories.features(self.features).unflatten(0, trajectories.shape)
            visits.append(self._choose(graph, noise, layer, x, trajectories.proposals(), inside))
            trajectories.step(visits[-1].actions)
            if trajectories.over:
                break
        visits += visits[:1] * (graph.nodes.counts.shape[1] - len(visits))  # never stored
        return Visits(*(torch.stack(part, dim=1) for part in zip(*visits, strict=True)))

    def back_up(self, graph: Graph, visits: Visits, outcome: Tally, depth: Tensor) -> Graph:
        if missing := graph.nodes.counts.shape[1] - visits.node.shape[1]:
            visits = Visits(*(torch.cat([x, *[x[:, :1]] * missing], dim=1) for x in visits))
        visits = visits._replace(actions=self.space.within(visits.actions, self.config.clip_margin))
        return self._region("backup", store, graph, visits, outcome, depth)

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        samples, config = graph.samples, self.config
        due, wanted, mask = self._region("due layers", partial(due_layers, config), graph, depth)
        labels = self.cluster(*(part.flatten(0, 1) for part in (samples.features, wanted, mask)))
        return self._region("new nodes", partial(adopt, config), graph, due, labels.view_as(mask))

    def refit(self, graph: Graph) -> Graph:
        return self._region("refit", partial(refit, self.config, self.bandit), graph)

    def deepen(self, graph: Graph, share: float, grew: Tensor | bool) -> Graph:
        return deepen(graph, share, grew)

    def full_depth(self, graph: Graph, layers: int) -> Tensor:
        return graph.layers.written.new_full(graph.worst_step.shape, layers)

    def _choose(self, graph: Graph, noise: Noise, layer: int, *given: Any) -> Visits:
        if self.accelerator:  # every layer looks like the first, so that one region serves all
            graph, noise, layer = graph.layer(layer), noise.layer(layer), 0
        return self._region(
            "choice", partial(choose, self.config, self.bandit), graph, noise, layer, *given
        )

    def _region(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.accelerator is None:
            return function(*arguments)
        return self.accelerator.region(name, function, *arguments)
