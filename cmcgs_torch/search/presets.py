"""The values of `CMCGSConfig`'s presets, whose sizes follow the user's overrides."""

from typing import Any

from cmcgs_torch.core.config import (
    DISCRETE,
    DISCRETE_HORIZON,
    FAST,
    TUNED_AT,
    at_least,
    fast_sizes,
    refining_rows,
    tryout_rows,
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

_ROLLOUT = 5  # the paper's


def fixed(values: Values, overrides: Values) -> Values:
    """Override a preset of the paper's. A `horizon` is the steps of every trajectory."""
    values = values | overrides
    if "horizon" not in values:
        return values
    horizon = _horizon(overrides)
    rollout = at_least(0).check("rollout_length", values.get("rollout_length", _ROLLOUT))
    rollout = min(rollout, horizon - 1)
    depths = dict.fromkeys(("initial_depth", "max_depth"), horizon - rollout)
    return {x: values[x] for x in values if x != "horizon"} | depths | {"rollout_length": rollout}


def control(overrides: Values) -> Values:
    """Follow the paper for exact simulators: one trajectory at a time, and no limit on depth."""
    budget = _count("budget", overrides.get("budget", 2500))
    size = _count("buffer_size", overrides.get("buffer_size", max(1, budget // 5)))
    values = {
        "budget": budget,
        "num_trajectories": 1,
        "buffer_size": size,
        "expansion_threshold": max(25, size // 10),
        "epsilon": 0.7,
        "num_top": 3,
        "max_depth": None,
        "final_action": "best",
    }
    return fixed(values, overrides)


def fast(overrides: Values, horizon: int = 12, iterations: int = 5) -> Values:
    """Start at full depth from the last decision's plan, with one node a layer."""
    overrides = _as_depth(overrides)
    budget, steps, depth, iterations = fast_sizes(overrides, horizon, iterations)
    depth = _count("max_depth", overrides.get("max_depth") or depth)
    width = max(1, min(400, _rows(overrides, steps, depth) // iterations))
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
    values = {**DISCRETE, "tryout": "needed", "max_depth": min(budget, DISCRETE_HORIZON)}
    return fast(values | _as_depth(overrides), DISCRETE_HORIZON, iterations=3)


def auto(overrides: Values) -> Values:
    """Branch, weigh paired samples by a softmax, and adapt to the problem and to the model."""
    overrides = _as_depth(overrides)
    budget, steps, depth, _ = fast_sizes(overrides, horizon=14, iterations=3)
    depth = _count("max_depth", overrides.get("max_depth") or depth)
    # More steps go into width. More iterations would exploit a learned model's errors.
    iterations = max(2, round(3 * (steps / TUNED_AT) ** 0.15))
    pairs = min(1024, _rows(overrides, steps, depth) // (2 * iterations))
    width = _count("num_trajectories", overrides.get("num_trajectories") or max(1, 2 * pairs))
    stored = width - probes(width) * bool(overrides.get("adaptive_noise", True))
    return {
        **_at_full_depth(budget, width, depth),
        "buffer_size": max(stored, 4),
        "expansion_threshold": max(2, width // 4),
        "max_nodes": 2,
        "splitting": "evidence",
        "branching": True,
        "sweep_depth": 200,
        "final_action": "policy",
        "bandit": "softmax",
        "noise_factor": 0.85,
        "foresight": 1.06,
        "paired_noise": True,
        "adaptive_noise": True,
        "doubt": True,
        "feedback": bool(overrides.get("warm_start", True)),
    } | overrides


def probes(width: int) -> int:
    """Count the rows of an iteration with adaptive noise that play the mean without any."""
    return 2 if width >= 8 else 0


def _rows(overrides: Values, steps: int, depth: int) -> int:
    """Count the trajectories that the steps pay for, beside a tryout and any gradient steps."""
    refining = refining_rows(at_least(0).check("refine_steps", overrides.get("refine_steps", 0)))
    steps -= refining * depth
    return steps // depth - tryout_rows(overrides.get("tryout", "always"), True, 4, steps, depth)


def _as_depth(overrides: Values) -> Values:
    """Turn a `horizon` into the depth of a graph that starts with all its layers."""
    return fixed({"rollout_length": 0}, overrides) if "horizon" in overrides else overrides


def _horizon(overrides: Values) -> int:
    if clash := {"initial_depth", "max_depth"} & set(overrides):
        raise ValueError(f"horizon sets {' and '.join(sorted(clash))} too; give only one of them")
    return _count("horizon", overrides["horizon"])


def _at_full_depth(budget: int, width: int, depth: int) -> Values:
    """Give what `fast` and `auto` share."""
    sizes = {"num_trajectories": width, "initial_depth": depth, "max_depth": depth}
    rest = {"budget": budget, "rollout_length": 0, "max_nodes": 1, "warm_start": True}
    return {**FAST, **sizes, **rest}


def _count(name: str, value: Any) -> int:
    return at_least(1).check(name, value)
