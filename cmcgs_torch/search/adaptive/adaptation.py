"""What a root learns in one decision, and takes into the next: its feedback, discount and noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.actions import ActionSpace
from cmcgs_torch.core.containers import replaced
from cmcgs_torch.core.episode import or_zeros
from cmcgs_torch.core.weights import softmax_weights
from cmcgs_torch.search.adaptive import feedback, measures
from cmcgs_torch.search.adaptive.feedback import Regression
from cmcgs_torch.search.adaptive.measures import Measured
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph, Learned


class Adaptation(NamedTuple):
    """What a root has learned so far. All zeros stand for a root that knows nothing."""

    regression: Regression
    measured: Measured

    @classmethod
    def for_graph(cls, carried: "Adaptation | None", graph: Graph) -> "Adaptation":
        """Take what was carried, and zeros for each part that does not fit this graph."""
        like = graph.nodes.action_mean
        (roots, layers, _, actions), features = like.shape, graph.nodes.state_mean.shape[3]
        shapes = (*Regression.shapes(features, actions), *Measured.shapes(layers))
        parts = [*carried.regression, *carried.measured] if carried else [None] * len(shapes)
        fitted = [or_zeros(x, like, roots, *shape) for x, shape in zip(parts, shapes, strict=True)]
        return cls(Regression(*fitted[:4]), Measured(*fitted[4:]))


def apply_adaptation(
    config: CMCGSConfig, graph: Graph, adaptation: Adaptation, carried: Tensor | None
) -> tuple[Graph, Tensor | None]:
    """Give a new graph its feedback, discount and noise, and return the means to start it at.

    `carried` is the last decision's `layer_policies`, or a caller's start. That has no states, and
    so gets no feedback.
    """
    learned, (regression, measured) = graph.learned, adaptation
    (_, layers, _, actions), nodes = graph.nodes.action_mean.shape, graph.nodes
    gain, credit, noise = learned.gain, learned.credit, learned.noise
    if config.foresight:
        discounts = measures.discount(config.foresight, measured)
        credit = measures.credit_matrix(discounts, layers + config.rollout_length)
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


def update_adaptation(
    config: CMCGSConfig, graph: Graph, adaptation: Adaptation
) -> tuple[Adaptation, Tensor]:
    """Learn from a finished search, and give the return [B] that its policies expect."""
    (regression, measured), samples = adaptation, graph.samples
    weights = softmax_weights(samples.returns, config.bandit_temperature).nan_to_num(0)
    rewards = measures.rewards_by_trajectory(samples)
    if config.feedback:
        regression = feedback.learn(config, regression, graph, weights, graph.learned.limits)
    if config.foresight or config.adaptive_noise:
        measured = measures.measure(measured, samples, rewards)
    expected = (weights[:, 0] * rewards.sum(1)).sum(1)
    expected = expected.where(graph.best.returns.isfinite(), -torch.inf)
    return Adaptation(regression, measured), expected


def layer_policies(config: CMCGSConfig, graph: Graph, space: ActionSpace) -> Tensor:
    """Average each layer's policies, as [L, B, 1, A], with feedback beside its mean state [F]."""
    nodes = graph.nodes
    parts = torch.cat([space.within(nodes.action_mean, 0), nodes.state_mean], dim=3)
    parts = parts if config.feedback else parts[..., : len(space.centre)]
    if parts.shape[2] > 1:
        share = nodes.counts / nodes.counts.sum(2, keepdim=True).clamp(min=1)
        parts = (share[..., None] * parts).sum(2, keepdim=True)
    return parts.transpose(0, 1)
