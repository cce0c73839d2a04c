"""When a root looks deep, and how many of its steps that takes.

A root whose search has met a fall sweeps in its next decision. It goes on sweeping for as long as
only a sweep finds a way to last. Where resting would do, as among obstacles, it pauses for ever
longer, and the search has all its steps back. A sweep that dies out early shows no such thing, and
the next may have learned enough from it, so after those the pauses grow far more slowly.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cmcgs_torch.search.budget import search_width
from cmcgs_torch.search.config import CMCGSConfig

USEFUL = 3  # horizons. A shallower sweep sees little that the search does not
_ROWS, _MOST_ROWS = 20, 64
_ALARM, _MOST_ALARM = 3, 12  # needless sweeps that a root sits through after one that it needed
_LONGEST_PAUSE = 31  # decisions
_TRIES = 4  # sweeps that die out, for each decision by which the wait between them grows


class SweepSize(NamedTuple):
    """The shape of a sweep."""

    rows: int
    layers: int

    @classmethod
    def of(cls, config: CMCGSConfig, reserved: int) -> "SweepSize | None":
        """Take the steps that one iteration and the `reserved` leave. None if they are too few."""
        horizon = config.plan_length + config.rollout_length
        steps = config.budget - reserved - search_width(config, reserved) * horizon
        layers = min(config.sweep_depth, steps // _ROWS)
        if layers < USEFUL * horizon or not (config.branching and config.warm_start):
            return None
        return cls(min(steps // layers, _ROWS if config.time_limit else _MOST_ROWS), layers)


class Watch(NamedTuple):
    """Whether each root sweeps in its next decision. The tensors are [B], and start as zeros."""

    layers: Tensor  # of that sweep
    alarm: Tensor
    pause: Tensor  # the decisions between two sweeps
    wait: Tensor  # what is left of that
    is_due: bool = False  # whether any root sweeps, as read from the device after the decision

    @classmethod
    def first(cls, like: Tensor) -> "Watch":
        """Begin to watch the roots of a tensor [B]."""
        zeros = torch.zeros_like(like, dtype=torch.long)
        return cls(zeros, zeros, zeros, zeros)

    def fits(self, roots: int, device: torch.device) -> bool:
        """Tell whether it is for so many roots on that device."""
        return len(self.layers) == roots and self.layers.device == device

    def read(self) -> "Watch":
        """Find out on the host whether any root sweeps."""
        return self._replace(is_due=bool(self.layers.any()))


def next_watch(
    watch: Watch,
    size: SweepSize,
    horizon: int,
    fell: Tensor,
    found: tuple[Tensor, Tensor] | None,
    doubt: Tensor,
) -> Watch:
    """Decide on the next sweep, which goes only as deep as the model is out of `doubt` [B].

    `fell` [B] marks the searches that met a fall, and `found` has two marks of the sweeps:
    those that outlasted resting, and those that died out early.
    """
    alarm, pause, wait = watch.alarm, watch.pause, (watch.wait - 1).clamp(min=0)
    if found is not None:
        needed, failed = found
        needless = (watch.layers > 0) & ~needed
        alarm = (alarm + _ALARM * needed - needless.long()).clamp(0, _MOST_ALARM)
        relaxes = needless & (alarm == 0)
        longer = (pause + 1).where(failed, 4 * pause + 3).clamp(max=_LONGEST_PAUSE)
        pause = longer.where(relaxes, pause * ~needed)
        wait = (pause // _TRIES).where(failed, pause).where(relaxes, wait)
    earned = (size.layers * (1 - doubt.square())).round().long()
    due = ((alarm > 0) | (fell & (wait == 0))) & (earned >= USEFUL * horizon)
    return Watch(earned * due, alarm, pause, wait)
