"""Draw one decision: its iterations, its graph, its actions, and its forecast beside the truth."""

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from cmcgs_torch.core.plan import Plan
from cmcgs_torch.drawing import draw_graph
from cmcgs_torch.experiments.report.figures import STYLE
from cmcgs_torch.experiments.report.saving import saved
from cmcgs_torch.outputs import write_all

FORMATS = (".png", ".pdf", ".svg")
_MOST_ACTIONS = 10  # dimensions that are drawn, each in a colour of its own


class Explanation(NamedTuple):
    title: str
    plan: Plan  # of one root, with its trace
    foreseen: Tensor  # [H, samples]: the model's rewards for the plan's sequence
    paid: list[float]  # the environment's, for as long as the episode lasted
    space: Any  # of the actions


def save(explanation: Explanation, path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        write_all({path: saved(draw(explanation), path.suffix[1:].lower())})


def draw(explanation: Explanation) -> Figure:
    figure = Figure((9, 6), layout="constrained")
    figure.suptitle(explanation.title)
    panels = figure.subplots(2, 2).ravel()
    for axes, panel in zip(panels, (_iterations, _nodes, _actions, _forecast), strict=True):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel(axes, explanation)
    return figure


def _iterations(axes: Axes, explanation: Explanation) -> None:
    if not (trace := explanation.plan.trace):
        return _absent(axes, "This planner records no iterations.")
    numbers = np.arange(1, len(trace) + 1)
    best, mean, lost = np.array([[float(part[0]) for part in x[:3]] for x in trace]).T
    marker = "." if len(trace) <= 50 else ""
    axes.plot(numbers, best, marker=marker, label="best")
    axes.plot(numbers, mean, marker=marker, label="mean")
    depths = [int((x.num_nodes[0] > 0).sum()) for x in trace if x.num_nodes is not None]
    for place, deeper in enumerate(np.flatnonzero(np.diff(depths))):
        axes.axvline(deeper + 1.5, color="0.85", zorder=0, label="" if place else "one more step")
    note = f"; {lost.mean():.0%} not finite" if lost.any() else ""
    axes.set(title=f"Return of the trajectories{note}", xlabel="iteration", ylabel="return")
    axes.legend(frameon=False)


def _nodes(axes: Axes, explanation: Explanation) -> None:
    if explanation.plan.graph is None:
        return _absent(axes, "This planner has no graph.")
    draw_graph(explanation.plan, axes=axes).set_title("Nodes of each layer, by their samples")


def _actions(axes: Axes, explanation: Explanation) -> None:
    plan, space = explanation.plan, explanation.space
    sequence = plan.sequence[0].cpu().double().numpy()
    steps, size = np.arange(len(sequence)), sequence.shape[1]
    spread = None if plan.graph is None else _spread(plan.graph)
    for index, line in enumerate(sequence.T[:_MOST_ACTIONS]):
        axes.plot(steps, line, marker=".", color=f"C{index}", label=str(index))
        if spread is not None:
            ends = (line + sign * spread[:, index] for sign in (-1, 1))
            low, high = (x.clip(space.low[index], space.high[index]) for x in ends)
            axes.fill_between(
                steps, low, high, color=f"C{index}", alpha=0.3 / size**0.5, linewidth=0
            )
    title = "Planned actions" + ("" if spread is None else ", ± the policies' deviation")
    title += f" ({_MOST_ACTIONS} of {size})" * (size > _MOST_ACTIONS)
    axes.set(title=title, xlabel="step", ylabel="action")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _spread(graph: Any) -> np.ndarray:
    """[L, A]: the deviation of a layer's policies, weighted by their samples."""
    counts, std = (x[0].cpu().double().numpy() for x in (graph.counts, graph.action_std))
    return (counts[..., None] * std).sum(1) / counts.sum(1, keepdims=True).clip(min=1)


def _forecast(axes: Axes, explanation: Explanation) -> None:
    foreseen = explanation.foreseen.double().numpy()
    steps = np.arange(len(foreseen))
    axes.plot(steps, foreseen.mean(1), marker=".", label="foreseen, with the samples' range")
    axes.fill_between(steps, foreseen.min(1), foreseen.max(1), alpha=0.2, linewidth=0)
    axes.plot(explanation.paid, "k.--", label="what then happened")
    axes.set(title="Rewards of that plan, played to its end", xlabel="step", ylabel="reward")
    axes.legend(frameon=False)


def _absent(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", color="0.4", transform=axes.transAxes)
