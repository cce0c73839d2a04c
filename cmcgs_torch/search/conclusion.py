"""From a finished graph to the plan that is played, and to the route that is carried on."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.config import PLAYS
from cmcgs_torch.core.rollout import tryout
from cmcgs_torch.core.rollout.safe_action import Candidates, Choice
from cmcgs_torch.core.weights import softmax_weights
from cmcgs_torch.search import result, warm_start
from cmcgs_torch.search.adaptive.measures import rewards_by_trajectory
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.noise import Noise
from cmcgs_torch.search.phases.rollout import Outcome
from cmcgs_torch.search.phases.select import Visits


class Route(NamedTuple):
    """One way through the layers, from which the next decision starts."""

    actions: Tensor  # [B, L, A]
    states: Tensor  # [B, L, F]


class Proposal(NamedTuple):
    """What a graph has to offer before any tryout."""

    sequence: Tensor  # [B, L, A], by the config's `final_action`
    expected: Tensor | None  # [B]; None for the nodes' means, which `untried_choice` values
    inside: Tensor | None  # [B, L, A]: the rival of that name in a tryout
    weights: Tensor | None  # [B, L, S] of the samples, if the search learns from them


class Conclusion(NamedTuple):
    """What a decision ends with."""

    choice: Choice
    route: Route | None  # if anything is carried
    next_root: tuple[Tensor, Tensor] | None = None  # its features' mean and variance [B, F]


def propose(config: CMCGSConfig, graph: Graph, rivals: bool, on_kernel: bool) -> Proposal:
    """Choose the graph's own plan. `rivals` says whether a tryout may follow."""
    samples, limits, weights = graph.samples, graph.learned.limits, None
    if config.learns:
        weights = softmax_weights(samples.returns, config.bandit_temperature, on_kernel)
        weights = weights.nan_to_num(0)
    if config.final_action == "policy" and weights is not None:
        sequence = _along(graph, graph.nodes.counts.argmax(2)).actions
        inside = tryout.inside(weights[..., None], samples.actions, limits, sequence)
        return Proposal(sequence, None, inside, weights)
    sequence, expected = result.final_plan(config, graph)
    if not rivals:
        return Proposal(sequence, expected, None, weights)
    stored, actions = warm_start.top_actions(graph, config)
    inside = tryout.inside(stored[..., None], actions, limits, sequence)
    return Proposal(sequence, expected, inside, weights)


def untried_choice(graph: Graph, proposal: Proposal, layers: int) -> Choice:
    """Offer a proposal as it is, with the mean return of the trajectories behind it."""
    sequence, expected, _, weights = proposal
    if expected is None:
        assert weights is not None
        expected = (weights[:, 0] * rewards_by_trajectory(graph.samples).sum(1)).sum(1)
        expected = expected.where(graph.best.returns.isfinite(), -torch.inf)
    return Choice(sequence[:, :layers], expected)


def untried_route(config: CMCGSConfig, graph: Graph, node: Tensor | None = None) -> Route:
    """Follow a `node` [B, L] of each layer, by default the fullest, or else the top actions."""
    route = _along(graph, graph.nodes.counts.argmax(2) if node is None else node)
    return route if config.learns else Route(warm_start.elite_means(graph, config), route.states)


def script(
    config: CMCGSConfig, graph: Graph, proposal: Proposal, start: Tensor | None, layers: int
) -> Noise:
    """Make the noise with which a tryout's rows play their plans, and then hold the last action.

    A plan of `final_action="policy"` follows the nodes instead, and so has their feedback.
    """
    rivals = (proposal.inside, graph.best.actions, start)
    plans = tryout.line_up(proposal.sequence, *rivals)[:layers].float()
    (_, roots, width, _), free = plans.shape, PLAYS * (config.final_action == "policy")
    normal = plans * (torch.arange(width, device=plans.device)[:, None] >= free)
    uniform = torch.cat([plans, plans[-1:].expand(config.rollout_length, -1, -1, -1)])
    no = plans.new_zeros((roots, width), dtype=torch.bool)
    pick, ties = (
        plans.new_zeros(layers, roots, width, *x) for x in ((), graph.nodes.counts.shape[2:])
    )
    return Noise(normal, uniform, no, no, pick, ties, graph.slot_ties, width - free)


def conclude(
    config: CMCGSConfig,
    graph: Graph,
    proposal: Proposal,
    tried: tuple[Visits, Outcome],
    searched: Tensor,
    constrained: bool,
    has_entrant: bool,
) -> Conclusion:
    """Judge a tryout. `searched` [B, N] are the returns of the last iteration.

    The route is the winner as it was played, so that an exact model gives the same again. As far as
    the model is in doubt, an upheld mean goes on as the nodes have it, without one play's chance.
    """
    (visits, (stats, _, _, first, *_)), layers = tried, graph.nodes.counts.shape[1]
    seen, actions, nodes = visits.padded(layers)
    first = stats.returns if first is None else first
    rows = Candidates(
        actions.transpose(1, 2), stats.returns, stats.length.clamp(max=visits.node.shape[1]), first
    )
    doubt = graph.learned.doubt if config.learns else tryout.UNMEASURED
    choice, won, upheld = tryout.judge(
        rows, searched, proposal.sequence, doubt, constrained, has_entrant
    )

    step = torch.arange(layers, device=won.device)
    node = nodes[:, :, 0].where(step < rows.length[:, :1], graph.nodes.counts.argmax(2))
    means, centres = untried_route(config, graph, node)
    reached = step < rows.length.gather(1, won).amin(1, keepdim=True)
    states = (
        seen.take_along_dim(won[:, None, :, None], dim=2).mean(2).where(reached[..., None], centres)
    )
    kept = (upheld.to(means.dtype) * (doubt if config.learns else 1))[:, None, None]
    played = choice.sequence.clamp(*graph.learned.limits.unbind())
    route = Route(played.lerp(means, kept), states.lerp(centres, kept))
    if layers == 1:
        return Conclusion(choice, route)
    chance = (seen[:, 1, ::PLAYS] - seen[:, 1, 1::PLAYS]).square().mean(1) / 2
    return Conclusion(choice, route, (states[:, 1], chance.where(reached[:, 1:2], 0)))


def _along(graph: Graph, node: Tensor) -> Route:
    parts = (graph.nodes.action_mean, graph.nodes.state_mean)
    actions, states = (x.take_along_dim(node[..., None, None], dim=2)[:, :, 0] for x in parts)
    return Route(actions.clamp(*graph.learned.limits.unbind()), states)
