"""What a root learns in one decision, and takes into the next: its feedback, discount and noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.containers import replaced
from cmcgs_torch.core.warm_start import WarmStart
from cmcgs_torch.core.weights import softmax_weights
from cmcgs_torch.search import adapt, feedback
from cmcgs_torch.search.adapt import Measured
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.feedback import Regression
from cmcgs_torch.search.graph import Graph, Learned


class Lessons(NamedTuple):
    regression: Regression
    measured: Measured

    @classmethod
    def recall(cls, warm_start: WarmStart, graph: Graph) -> "Lessons":
        like = graph.nodes.action_mean
        (roots, layers, _, actions), features = like.shape, graph.nodes.state_mean.shape[3]
        names = (*Regression._fields, *Measured._fields)
        shapes = (*Regression.shapes(features, actions), *Measured.shapes(layers))
        pairs = zip(names, shapes, strict=True)
        found = [warm_start.remembered(name, like, roots, *shape) for name, shape in pairs]
        return cls(Regression(*found[:4]), Measured(*found[4:]))

    def keep(self, warm_start: WarmStart) -> None:
        warm_start.memory |= self.regression._asdict() | self.measured._asdict()


def apply(
    config: CMCGSConfig, graph: Graph, lessons: Lessons, carried: Tensor | None
) -> tuple[Graph, Tensor | None]:
    """Start a new graph from the lessons, and from the plan [L, B, 1, A + F] that `carried` made.

    A caller's own start has no states, and so gets no feedback. Also returns the means to start at.
    """
    learned, (regression, measured) = graph.learned, lessons
    (_, layers, _, actions), nodes = graph.nodes.action_mean.shape, graph.nodes
    gain, credit, noise = learned.gain, learned.credit, learned.noise
    if config.foresight:
        discounts = adapt.discount(config.foresight, measured)
        credit = adapt.credit_matrix(discounts, layers + config.rollout_length)
    if config.adaptive_noise:
        noise = noise * measured.log_noise[:, 0].exp()
    if carried is not None and carried.shape[3] > actions:
        means, states = carried[:, :, 0, :actions].transpose(0, 1), carried[:, :, 0, actions:]
        states = torch.cat([states[:-1], states[max(0, layers - 2)][None]]).transpose(0, 1)
        proposed, gain = feedback.proposals(regression, states), regression.gain
        means = torch.cat([means.lerp(proposed, config.feedback_pull)[:, :-1], proposed[:, -1:]], 1)
        centres = torch.cat([states[:, :, None], nodes.state_mean[:, :, 1:]], dim=2)
        nodes, carried = replaced(nodes, state_mean=centres), means.transpose(0, 1)[:, :, None]
    learned = Learned(gain, credit, noise, learned.limits)
    return replaced(graph, nodes=nodes, learned=learned), carried


def draw(config: CMCGSConfig, graph: Graph, lessons: Lessons) -> tuple[Lessons, Tensor]:
    """Learn from a finished search. Also returns the return [B] that its policies expect."""
    (regression, measured), samples = lessons, graph.samples
    weights = softmax_weights(samples.returns, config.bandit_temperature).nan_to_num(0)
    rewards = adapt.rewards_by_trajectory(samples)
    if config.feedback:
        regression = feedback.learn(config, regression, graph, weights, graph.learned.limits)
    if config.foresight or config.adaptive_noise:
        measured = adapt.measure(measured, samples, rewards)
    expected = (weights[:, 0] * rewards.sum(1)).sum(1)
    return Lessons(regression, measured), expected.where(graph.best.returns.isfinite(), -torch.inf)


def carried(config: CMCGSConfig, graph: Graph, space: ActionSpace) -> Tensor:
    """[L, B, 1, A]: each layer's mean policy, and with feedback its mean state [F] beside it."""
    nodes = graph.nodes
    parts = torch.cat([space.within(nodes.action_mean, 0), nodes.state_mean], dim=3)
    parts = parts if config.feedback else parts[..., : len(space.centre)]
    if parts.shape[2] > 1:
        share = nodes.counts / nodes.counts.sum(2, keepdim=True).clamp(min=1)
        parts = (share[..., None] * parts).sum(2, keepdim=True)
    return parts.transpose(0, 1)
