"""See what a search did. Each function draws on Matplotlib axes, new ones by default."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from torch import Tensor

from cmcgs_torch.core.plan import Plan
from cmcgs_torch.envs import NavigationEnv, navigation
from cmcgs_torch.envs.canvas import GOAL, OBSTACLE

__all__ = ["draw_graph", "draw_navigation", "draw_steps"]


def draw_graph(plan: Plan, root: int = 0, axes: Axes | None = None) -> Axes:
    """Draw a search's graph, with a column for each layer.

    A node's area is its samples, and its colour their mean return. A line's width is the number of
    stored trajectories that took it.

    Args:
        plan: One that CMCGS made.
        root: Which of the plan's roots.
        axes: Where to draw. By default those of a new figure.

    Returns:
        The axes.
    """
    node, returns, ids, features = _samples(plan, root, "node", "returns", "trajectory", "features")
    axes, places, sizes, values = axes or _axes(), {}, [], []
    for layer, members in enumerate(node):
        # In the order of the feature that varies most, so that few lines cross.
        along = features[layer, :, features[layer].std(0).argmax()]
        present = sorted(set(members) - {-1}, key=lambda k: along[members == k].mean())
        for height, k in enumerate(present):
            places[layer, k] = (layer, height - (len(present) - 1) / 2)
            sizes.append((members == k).sum())
            values.append(returns[layer, members == k].mean())
    flows: Counter[tuple[Any, Any]] = Counter()
    for layer in range(1, len(node)):
        _, before, after = np.intersect1d(ids[layer - 1], ids[layer], return_indices=True)
        pairs = zip(node[layer - 1, before], node[layer, after], strict=True)
        flows.update((places[layer - 1, a], places[layer, b]) for a, b in pairs if min(a, b) >= 0)
    most = max(sizes, default=1)
    widths = [0.2 + 12 * count / most for count in flows.values()]
    axes.add_collection(LineCollection(list(flows), linewidths=widths, color="0.5", alpha=0.4))
    x, y = np.reshape(list(places.values()), (-1, 2)).T
    dots = axes.scatter(x, y, 20 + 500 * np.array(sizes) / most, values, edgecolors="w", zorder=2)
    axes.figure.colorbar(dots, ax=axes, label="mean return", pad=0.01)
    axes.set(xlabel="layer", xticks=np.unique(x), yticks=[], xmargin=0.05, ymargin=0.15)
    axes.autoscale()
    axes.spines[["top", "right", "left"]].set_visible(False)
    return axes


def draw_navigation(env: Any, plan: Plan, root: int = 0, axes: Axes | None = None) -> Axes:
    """Draw the steps that a graph holds over the scene, in a colour for each node of a layer.

    Args:
        env: A `NavigationEnv`.
        plan: One that CMCGS made on its model.
        root: Which of the plan's roots.
        axes: Where to draw. By default those of a new figure.

    Returns:
        The axes.
    """
    node, states, actions = _samples(plan, root, "node", "features", "actions")
    stored = node >= 0
    steps = (torch.from_numpy(x[stored]) for x in (states, actions))
    return draw_steps(env, *steps, colours=colormaps["tab10"](node[stored] % 10), axes=axes)


def draw_steps(
    env: Any, states: Tensor, actions: Tensor, *, colours: Any = "C0", axes: Axes | None = None
) -> Axes:
    """Draw any planner's steps over a navigation scene.

    Args:
        env: A `NavigationEnv`.
        states: [N, 3], where the steps begin.
        actions: [N, 1].
        colours: One for all steps, or one for each.
        axes: Where to draw. By default those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(env := env.unwrapped, NavigationEnv):
        raise ValueError(f"env is {env}; expected one of the navigation tasks")
    axes, flight = axes or _axes(), env.fly(states.cpu(), actions.cpu().clamp(-1, 1))
    starts = torch.stack([flight.x[:, 0] - 1 / navigation.SUBSTEPS, 3 + 2 * states[:, 1].cpu()], 1)
    points = torch.cat([starts[:, None], torch.stack([flight.x, flight.y], dim=-1)], 1).numpy()
    paths = [path[: last + 2] for path, last in zip(points, flight.last[:, 0], strict=True)]
    axes.add_collection(LineCollection(paths, colors=colours, linewidths=0.7, alpha=0.4))
    for x, y, size in navigation.SCENES[env.obstacles]:
        width = navigation.BOX_WIDTH
        box = Rectangle((x - width / 2, y - size / 2), width, size, color=OBSTACLE)
        axes.add_patch(box if env.obstacles == "boxes" else Circle((x, y), size, color=OBSTACLE))
    axes.add_patch(Circle(navigation.GOAL_CIRCLE[:2], navigation.GOAL_CIRCLE[2], color=GOAL))
    axes.set(xlim=(0.9, 10.3), ylim=(0.95, 5.05), xticks=[], yticks=[], aspect="equal")
    return axes


def _samples(plan: Plan, root: int, *names: str) -> list[np.ndarray]:
    if plan.graph is None:
        raise ValueError("this plan has no graph; only CMCGS makes one")
    if not 0 <= root < len(plan.action):
        raise ValueError(f"root is {root}; expected 0 to {len(plan.action) - 1}")
    return [getattr(plan.graph, f"sample_{name}")[root].cpu().numpy() for name in names]


def _axes() -> Axes:
    return Figure((8, 3.8), layout="constrained").add_subplot()
