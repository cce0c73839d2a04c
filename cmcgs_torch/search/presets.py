"""The values of `CMCGSConfig`'s presets, whose sizes follow the user's overrides."""

from typing import Any

from cmcgs_torch.core.config import (
    DISCRETE,
    DISCRETE_HORIZON,
    FAST_HEADS,
    TUNED_AT,
    at_least,
    fast_sizes,
)

Values = dict[str, Any]

TOY: Values = {
    "budget": 12_000,
    "num_trajectories": 800,
    "buffer_size": 1000,
    "expansion_threshold": 100,
    "epsilon": 0.5,
    "num_top": 50,
    "initial_depth": 5,
    "max_depth": 5,
    "rollout_length": 0,
    "max_nodes": 2,
    "final_action": "best",
    "initial_std": 1.0,
}


def control(overrides: Values) -> Values:
    """Follow the paper for exact simulators: one trajectory at a time, and no limit on depth."""
    budget = _count("budget", overrides.get("budget", 2500))
    size = _count("buffer_size", overrides.get("buffer_size", max(1, budget // 5)))
    return {
        "budget": budget,
        "num_trajectories": 1,
        "buffer_size": size,
        "expansion_threshold": max(25, size // 10),
        "epsilon": 0.7,
        "num_top": 3,
        "max_depth": None,
        "final_action": "best",
    } | overrides


def fast(overrides: Values, horizon: int = 12, iterations: int = 5) -> Values:
    """Start at full depth from the last decision's plan, with one node a layer."""
    budget, steps, depth, iterations = fast_sizes(overrides, horizon, iterations)
    depth = _count("max_depth", overrides.get("max_depth") or depth)
    width = max(1, min(400, steps // (depth * iterations)))
    return {
        **_at_full_depth(budget, width, depth),
        "buffer_size": min(500, 2 * width),
        "expansion_threshold": max(2, min(50, width // 2)),
        "num_top": max(1, min(40, width // 3)),
        "elite_ratio": 0.2,
        "clip_margin": 0.5,
    } | overrides


def discrete(overrides: Values) -> Values:
    """Make a longer `fast`, which breaks ties between equal rewards."""
    budget = _count("budget", overrides.get("budget", DISCRETE["budget"]))
    values = {**DISCRETE, "max_depth": min(budget, DISCRETE_HORIZON)}
    return fast(values | overrides, DISCRETE_HORIZON, iterations=3)


def auto(overrides: Values) -> Values:
    """Weigh paired samples by a softmax, and learn the feedback, the discount and the noise."""
    budget, steps, depth, _ = fast_sizes(overrides, horizon=14, iterations=3)
    depth = _count("max_depth", overrides.get("max_depth") or depth)
    # More steps go into width. More iterations would exploit a learned model's errors.
    iterations = max(2, round(3 * (steps / TUNED_AT) ** 0.15))
    pairs = min(1024, steps // (2 * depth * iterations))
    width = _count("num_trajectories", overrides.get("num_trajectories") or max(1, 2 * pairs))
    return {
        **_at_full_depth(budget, width, depth),
        "buffer_size": max(width, 8),
        "expansion_threshold": max(2, width // 4),
        "final_action": "policy",
        "bandit": "softmax",
        "noise_factor": 0.85,
        "foresight": 1.06,
        "paired_noise": True,
        "adaptive_noise": True,
        "feedback": bool(overrides.get("warm_start", True)),
    } | overrides


def _at_full_depth(budget: int, width: int, depth: int) -> Values:
    """Give what `fast` and `auto` share."""
    sizes = {"num_trajectories": width, "initial_depth": depth, "max_depth": depth}
    rest = {"budget": budget, "rollout_length": 0, "max_nodes": 1, "warm_start": True}
    return {**FAST_HEADS, **sizes, **rest}


def _count(name: str, value: Any) -> int:
    return at_least(1).check(name, value)
