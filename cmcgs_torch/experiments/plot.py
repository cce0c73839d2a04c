"""The plot beside the closing table."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cmcgs_torch.experiments.summary import Row

_COLUMNS = 4


def save_returns(rows: list[Row], path: Path) -> None:
    """One panel a task: every episode as a dot, beside the mean and its interval."""
    tasks = list(dict.fromkeys(row.task for row in rows))
    shape = (-(-len(tasks) // _COLUMNS), min(len(tasks), _COLUMNS))
    width = 1.5 + 1.3 * len(rows) / len(tasks)
    figure = Figure(figsize=(max(4.2, width * shape[1]), 3.4 * shape[0]), layout="constrained")
    for number, task in enumerate(tasks, 1):
        axes, own = figure.add_subplot(*shape, number), [row for row in rows if row.task == task]
        for x, row in enumerate(own):
            spread = np.linspace(-0.25, -0.05, len(row.returns))
            axes.plot(x + spread, row.returns, "o", color=f"C{x}", alpha=0.45, markersize=4)
            mean, low, high = row.mean
            reach = [[abs(mean - low)], [abs(high - mean)]]
            axes.errorbar(x + 0.1, mean, reach, fmt="D", color=f"C{x}", capsize=4)
        labels = [f"{r.planner}\nn = {len(r.returns)}\n{1000 * r.seconds:,.0f} ms" for r in own]
        axes.set_xticks(range(len(own)), labels)
        axes.set(title=task, ylabel="return", xlim=(-0.6, len(own) - 0.4))
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("dots: episodes; diamonds: means with 95% intervals", fontsize="small")
    figure.savefig(path, dpi=130)
