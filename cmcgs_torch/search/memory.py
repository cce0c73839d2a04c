"""Refuse a search that cannot fit, with the way out that suits its cause."""

from cmcgs_torch.clustering.ward import ward_bytes
from cmcgs_torch.core import memory
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.search.budget import search_width
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import node_capacity, top_capacity

_FEW_FEATURES = 256


def require_memory(config: CMCGSConfig, problem: Problem, features: int) -> None:
    """Raise if the search needs more memory than its device has."""
    device = problem.space.centre.device
    way_out = "lower buffer_size, num_trajectories or max_depth, or plan for fewer roots at once"
    if features > _FEW_FEATURES:
        way_out = (
            f"each state is clustered on {features:,} numbers, so pass features=, a function "
            f"that picks a few. Or {way_out}"
        )
    memory.require(_estimate(config, problem, features), device, way_out)


def _estimate(config: CMCGSConfig, problem: Problem, features: int) -> int:
    """Estimate the bytes of the search's own tensors, with their temporaries."""
    layers, nodes, slots = config.plan_length, node_capacity(config), config.buffer_size
    space, count = problem.space, problem.num_roots
    actions, steps = len(space.centre), layers + config.rollout_length
    sample, width = features + actions + 7, search_width(config)
    values = (
        layers * slots * (4 * sample + 6 * nodes)
        + layers * nodes * (2 * top_capacity(config) * actions + 6 * sample)
        + width * (layers * (2 * sample + nodes) + steps * (2 * actions + 12) + nodes * features)
    )
    if config.foresight:
        values += 6 * steps**2  # the credit matrix, with the integers that make it
    if config.covariance == "full":
        values += 3 * nodes * features * (slots + features)
    if config.bandit == "voronoi":
        values += 3 * width * slots * (actions + 1)
    per_root = values * space.centre.element_size() + 4 * width * problem.root_bytes
    ward = ward_bytes(count * layers, slots, features, space.centre.device) if nodes > 1 else 0
    return count * per_root + ward
