"""All the random numbers of an iteration, drawn before it, so that every path can get the same."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.core.noise import Random
from cmcgs_torch.core.states import describe
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import Graph

_ALIGNED, _MOST_AHEAD = 16, 1 << 24  # numbers


class Noise(NamedTuple):
    normal: Tensor  # [L, B, N, A] around a node's mean, or around a top action
    uniform: Tensor  # [T, B, N, A] in [-1, 1): rollout actions
    greedy: Tensor  # [B, N]: the trajectories that follow top actions
    guided: Tensor  # [B, N]: those that follow the policy, if there is one
    pick: Tensor  # [L, B, N] in [0, 1): which top action
    node_ties: Tensor  # [L, B, N, K] in [0, 1): the largest wins among equally likely nodes
    slot_ties: Tensor  # [S]: the next order of equal returns

    def layer(self, index: int) -> "Noise":
        """As if that were the only one."""
        names = ("normal", "uniform", "pick", "node_ties")
        return self._replace(**{name: getattr(self, name)[index : index + 1] for name in names})


def draw(
    random: Random, graph: Graph, config: CMCGSConfig, layers: int, width: int, rule: Any = None
) -> Noise:
    """Without a `rule`, the noise is `rules.white_noise`."""
    roots, _, nodes, actions = graph.nodes.action_mean.shape
    shape = (layers + config.rollout_length, roots, width, actions)
    if rule or not config.has_white_noise:  # one sequence, from the root to the rollout's end
        own: Any = random.paired if config.paired_noise else random.normal
        white = _checked(rule(shape, random.generator), shape, graph) if rule else own(*shape)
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


def scaled(normal: Tensor, factors: Tensor, layout: Any) -> Tensor:
    """Times each root's factor [B], but for the columns from which choices are drawn."""
    found = normal * factors[:, None, None]
    for columns in layout.choices if layout else ():
        found[..., columns] = normal[..., columns]
    return found


def _centred(uniform: Tensor) -> Tensor:
    return torch.rsub(uniform, -1, alpha=-2)  # 2 × uniform - 1, in one launch


def _checked(noise: Any, shape: tuple[int, ...], graph: Graph) -> Tensor:
    if not isinstance(noise, Tensor) or noise.shape != shape:
        raise ValueError(f"noise returned {describe(noise)}; expected a tensor {list(shape)}")
    return noise.to(graph.slot_ties.device, torch.float32).contiguous()


def draw_ahead(
    random: Random, graph: Graph, config: CMCGSConfig, depths: list[int], width: int
) -> Iterator[Noise]:
    """White noise as `draw` gives it, for iterations of these depths, many in the same launches."""
    roots, _, nodes, actions = graph.nodes.action_mean.shape
    most, rows, slots = max(depths), (roots, width), config.buffer_size
    steps = most + config.rollout_length
    shapes = ((steps, *rows, actions), rows, (most, *rows), (most, *rows, nodes), (slots,))
    # Triton would compile a kernel anew for each tensor that begins at an odd address.
    sizes = [-(-math.prod(shape) // _ALIGNED) * _ALIGNED for shape in shapes]
    at_once = max(1, _MOST_AHEAD // (sizes[0] + sum(sizes)))
    for first in range(0, len(depths), at_once):
        some = depths[first : first + at_once]
        normal = random.normal(len(some), sizes[0])
        uniform, coin, pick, node_ties, order = random.uniform(len(some), sum(sizes)).split(
            sizes, 1
        )
        drawn = (normal, _centred(uniform), coin >= config.epsilon, coin < config.policy_share)
        parts = (*drawn, pick, node_ties, order[:, :slots].argsort(dim=1))
        for index, depth in enumerate(some):
            lengths = (depth, depth + config.rollout_length, roots, roots, depth, depth, slots)
            forms = (shapes[0], shapes[0], rows, rows, *shapes[2:])
            own = zip(parts, forms, lengths, strict=True)
            yield Noise(*(x[index, : math.prod(form)].view(form)[:n] for x, form, n in own))
