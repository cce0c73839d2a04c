"""What a training run shows of itself, beside its checkpoint."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from cmcgs_torch.experiments.report.figures import STYLE
from cmcgs_torch.experiments.report.formats import as_csv
from cmcgs_torch.experiments.report.saving import saved
from cmcgs_torch.outputs import write_all

_COLUMNS = ("episode", "seconds", "return", "test", "observation_loss", "reward_loss", "kl")
_FRAMES = 10


def beside(target: Path) -> list[Path]:
    """Name the curve's table, its plot and the frames."""
    return [
        target.with_name(f"{target.stem}-{x}") for x in ("curve.csv", "curve.png", "frames.png")
    ]


def write_curve(curve: list[dict[str, Any]], task: str, target: Path) -> None:
    def series(name: str) -> tuple[list[int], list[float]]:
        rows = [row for row in curve if name in row]
        return [row["episode"] for row in rows], [row[name] for row in rows]

    table = as_csv({name: row.get(name) for name in _COLUMNS} for row in curve)
    with matplotlib.rc_context(STYLE):
        figure = Figure((6.8, 2.6), layout="constrained")
        returns, losses = figure.subplots(1, 2)
        returns.plot(*series("return"), ".", alpha=0.5, label="collected, with noise")
        returns.plot(*series("test"), "o-", markersize=4, label="mean of a test")
        returns.set(title=task, xlabel="episode", ylabel="return")
        for name in _COLUMNS[-3:]:
            losses.plot(*series(name), label=name.replace("_", " ").replace("kl", "KL"))
        losses.set(
            title="training", xlabel="episode", yscale="log" if "kl" in curve[-1] else "linear"
        )
        losses.yaxis.set_major_formatter("{x:g}")  # the style has no formulas
        losses.yaxis.set_minor_formatter("")
        for axes in (returns, losses):
            axes.legend(frameon=False)
        write_all(dict(zip(beside(target), [table.encode(), saved(figure, "png")], strict=False)))


def write_frames(real: Tensor, drawn: Tensor, target: Path) -> None:
    """Some frames of an episode, above the decoder's."""
    chosen = torch.linspace(0, len(real) - 1, _FRAMES).long()
    picture = torch.cat([torch.cat(list(frames[chosen]), dim=1) for frames in (real, drawn)])
    Image.fromarray(picture.numpy()).save(file := io.BytesIO(), "png")
    write_all({beside(target)[2]: file.getvalue()})
