"""All the random numbers of an iteration, drawn before it, so that every path can get the same."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout.safe_action import cautious_noise, holds
from cmcgs_torch.core.states import describe
from cmcgs_torch.search.budget import Size, depths, search_width
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph
from cmcgs_torch.search.presets import probes

# `rule(shape, generator)` returns standard noise [T, B, N, A] for the actions of an iteration.
NoiseRule = Callable[[tuple[int, ...], torch.Generator], Tensor]

_ALIGNED, _MOST_AHEAD = 16, 1 << 24  # numbers


class Noise(NamedTuple):
    """The random numbers of one iteration."""

    normal: Tensor  # [L, B, N, A] around a node's mean, or around a top action
    uniform: Tensor  # [T, B, N, A] in [-1, 1): rollout actions
    greedy: Tensor  # [B, N]: the trajectories that follow top actions
    guided: Tensor  # [B, N]: those that follow the policy, if there is one
    pick: Tensor  # [L, B, N] in [0, 1): which top action
    node_ties: Tensor  # [L, B, N, K] in [0, 1): the largest wins among equally likely nodes
    slot_ties: Tensor  # [S]: the next order of equal returns
    scripted: int = 0  # so many last rows play `normal` as their action, whatever their node

    def layer(self, index: int) -> "Noise":
        """Cut out one layer's noise, as if that were the only layer."""
        names = ("normal", "uniform", "pick", "node_ties")
        return self._replace(**{name: getattr(self, name)[index : index + 1] for name in names})


class NoiseSource:
    """Gives each iteration of one decision its noise.

    Args:
        config: The planner's settings.
        rule: The user's own standard noise, if any.
        decision: Its random numbers are used.
        reserved: The steps that the search must leave.
        vary: `spread.vary`, or its kernel.
    """

    def __init__(
        self,
        config: CMCGSConfig,
        rule: NoiseRule | None,
        decision: Decision,
        reserved: int,
        vary: Callable[..., Tensor],
    ) -> None:
        self._config, self._rule, self._random, self._vary = config, rule, decision.random, vary
        self._width, self._white = (
            search_width(config, reserved),
            config.has_white_noise and not rule,
        )
        # Beside a fused rollout, drawing for each iteration would be most of the launches.
        ahead = self._white and not config.time_limit and decision.problem.backend.fused
        self._undrawn = depths(config, reserved) if ahead else []
        self._drawn: list[Noise] = []

    def drawn_ahead(self, graph: Graph) -> Noise | None:
        """Take the next iteration's noise from a draw for many, if this decision makes those."""
        if self._undrawn and not self._drawn:
            self._drawn = draw_ahead(self._random, graph, self._config, self._undrawn, self._width)
            del self._undrawn[: len(self._drawn)]
        return self._drawn.pop(0) if self._drawn else None

    def for_iteration(
        self,
        problem: Problem,
        graph: Graph,
        size: Size,
        drawn: Noise | None,
        cautious: Tensor | None,
    ) -> Noise:
        """Draw the noise unless it was drawn ahead, and adjust it to each root."""
        config, factor = self._config, self._config.noise_factor
        noise = drawn or draw(self._random, graph, config, size.layers, size.width, self._rule)
        if config.adaptive_noise:
            paired = config.paired_noise and self._white
            normal = self._vary(graph.learned, noise.normal, factor, paired, self._white)
            if problem.policy or config.epsilon < 1:  # the probes follow nothing but the mean
                for coins in (noise.greedy, noise.guided):
                    coins[:, : probes(size.width)] = False
        else:
            normal = cautious_noise(noise.normal, cautious)
            normal = normal if factor == 1 else factor * normal
        if problem.layout and normal is not noise.normal:  # discrete parts need standard noise
            for part in problem.layout.choices:
                normal[..., part] = noise.normal[..., part] * (normal[..., part] != 0)
        if config.rollout_length and problem.nominal is not None:
            noise = noise._replace(
                uniform=(problem.nominal[:, None] + graph.initial_std * noise.uniform).float()
            )
        if config.rollout_length and problem.terms.constraint and not problem.layout:
            noise = noise._replace(uniform=_holding(graph, normal, noise.uniform))
        return noise._replace(normal=normal)


def _holding(graph: Graph, normal: Tensor, uniform: Tensor) -> Tensor:
    """Let the rows with held noise hold about their last action in the rollout too."""
    mean, std = (
        x[:, len(normal) - 1, :1] for x in (graph.nodes.action_mean, graph.nodes.action_std)
    )
    return (mean + std * normal[-1]).float().where(holds(normal), uniform)


def draw(
    random: Random,
    graph: Graph,
    config: CMCGSConfig,
    layers: int,
    width: int,
    rule: NoiseRule | None = None,
) -> Noise:
    """Draw one iteration's noise. Without a `rule`, that of the actions is normal."""
    roots, _, nodes, actions = graph.nodes.action_mean.shape
    shape = (layers + config.rollout_length, roots, width, actions)
    if rule or not config.has_white_noise:  # one sequence, from the root to the rollout's end
        if rule:
            white = _validate_noise(rule(shape, random.generator), shape, graph)
        else:
            white = random.paired(*shape) if config.paired_noise else random.normal(*shape)
        normal = random.colour(config.noise_exponent, white)
        normal, uniform = normal[:layers], torch.erf(normal / 2**0.5)
    else:
        normal, uniform = random.normal(layers, *shape[1:]), _centred(random.uniform(*shape))
    coin = random.uniform(roots, width)
    return Noise(
        normal=normal,
        uniform=uniform,
        greedy=coin >= config.epsilon,
        guided=coin < config.policy_share,
        pick=random.uniform(layers, roots, width),
        node_ties=random.uniform(layers, roots, width, nodes),
        slot_ties=random.permutation(config.buffer_size),
    )


def draw_ahead(
    random: Random, graph: Graph, config: CMCGSConfig, depths: list[int], width: int
) -> list[Noise]:
    """Draw white noise in a few launches, for as many iterations of these depths as fit."""
    roots, _, nodes, actions = graph.nodes.action_mean.shape
    most, rows, slots = max(depths), (roots, width), config.buffer_size
    steps = most + config.rollout_length
    shapes = ((steps, *rows, actions), rows, (most, *rows), (most, *rows, nodes), (slots,))
    # Triton would compile a kernel anew for each tensor that begins at an odd address.
    sizes = [-(-math.prod(shape) // _ALIGNED) * _ALIGNED for shape in shapes]
    depths = depths[: max(1, _MOST_AHEAD // (sizes[0] + sum(sizes)))]

    normal, uniforms = random.normal(len(depths), sizes[0]), random.uniform(len(depths), sum(sizes))
    uniform, coin, pick, node_ties, order = uniforms.split(sizes, 1)
    drawn = (normal, _centred(uniform), coin >= config.epsilon, coin < config.policy_share)
    parts = (*drawn, pick, node_ties, order[:, :slots].argsort(dim=1))
    forms, noises = (shapes[0], shapes[0], rows, rows, *shapes[2:]), []
    for index, depth in enumerate(depths):
        lengths = (depth, depth + config.rollout_length, roots, roots, depth, depth, slots)
        fields = zip(parts, forms, lengths, strict=True)
        drawn_for: Any = (x[index, : math.prod(form)].view(form)[:n] for x, form, n in fields)
        noises.append(Noise(*drawn_for))
    return noises


def _centred(uniform: Tensor) -> Tensor:
    return torch.rsub(uniform, -1, alpha=-2)  # 2 × uniform - 1, in one launch


def _validate_noise(noise: object, shape: tuple[int, ...], graph: Graph) -> Tensor:
    if not isinstance(noise, Tensor) or noise.shape != shape:
        raise ValueError(f"noise returned {describe(noise)}; expected a tensor {list(shape)}")
    return noise.to(graph.slot_ties.device, torch.float32).contiguous()
