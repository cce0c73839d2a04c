"""The phases in torch, bound to a planner's settings. `phases_cpu.py` has the same on kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.clustering.methods import Cluster
from cmcgs_torch.core.accelerator import Accelerator
from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.states import Features
from cmcgs_torch.core.tally import Tally
from cmcgs_torch.core.trajectories import Trajectories
from cmcgs_torch.search.backup import store
from cmcgs_torch.search.bandit import Bandit
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.fit import refit
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise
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
        visits = visits._replace(actions=self.space.within(visits.actions, self.config.clip_margin))
        return self._region("backup", store, graph, visits, outcome, depth)

    def widen(self, graph: Graph, depth: Tensor | None) -> Graph:
        samples, config = graph.samples, self.config
        due, wanted, mask = self._region("due layers", partial(due_layers, config), graph, depth)
        labels = self.cluster(*(part.flatten(0, 1) for part in (samples.features, wanted, mask)))
        return self._region("new nodes", partial(adopt, config), graph, due, labels.view_as(mask))

    def refit(self, graph: Graph) -> Graph:
        return self._region("refit", partial(refit, self.config, self.bandit), graph)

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
