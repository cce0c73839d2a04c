"""End a decision on time, and choose how many trajectories at once that time allows."""

import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.states import Model, State

_FIRST_WIDTH, _MAX_GROWTH = 16, 4
_ITERATIONS = 8  # that a decision should last
# In limits. The margin is for the final action and for a slow moment.
_LEAST_MARGIN, _MOST_MARGIN, _FIRST_MARGIN = 0.04, 0.25, 0.1
_REMEMBERED = 300  # decisions, so that about one in as many overruns all of them

now = time.perf_counter


class _TimeUp(Exception):
    pass


def calibrations(limit: float | None) -> int:
    """Count the decisions of a warm-up: one without a warm start, one with, and more to time."""
    return 2 if limit is None else min(max(round(2 / limit), 4), 30)


class Clock:
    """Keeps a decision's deadline, and learns its margin from one decision to the next.

    A `guarded` model refuses a call that would end too late, and `running` ends the search at that
    refusal. The iteration under way is then lost. Without a limit, the clock does nothing.

    Args:
        checker: Whose time does not count.
    """

    def __init__(self, checker: KernelChecker | None = None) -> None:
        self._checker = checker
        self.limit: float | None = None
        self.lost_steps = 0  # per root, in the iteration under way
        self.ramping = False  # whether the last iteration was far narrower than time allows
        self.scored = False  # whether this decision has finished an iteration
        self._width: float = _FIRST_WIDTH
        self._fastest_call = float("inf")
        # The longest of late: between two calls, in `optional_work`, and in `closing`.
        self._pause = self._optional = self._closing = 0.0
        self._closing_calls = 0
        self._overruns: deque[float] = deque(maxlen=_REMEMBERED)  # beyond the search's end

    def start(self, limit: float | None, device: torch.device, whole: bool = False) -> None:
        """Begin a decision. If only `whole` iterations can be timed, their width stays fixed."""
        self._whole, self._device = whole, device
        self.limit, self.lost_steps, self.scored = limit, 0, False
        if limit is None:
            return
        self._last = self._lap = self._now()
        self._end, self._call, self._calls = self._last + limit - self._margin(limit), 0.0, 0
        # They fade, so that one hiccup of the machine does not cut later decisions short.
        self._pause, self._optional = min(self._pause / 2, limit / 10), self._optional * 0.9
        self._closing, self._closing_calls = self._closing * 0.97, 0

    def guarded(self, model: Model, roots: int) -> Model:
        """Wrap the model of this decision, so that it refuses a call which would end too late."""
        if self.limit is None or self._whole:
            return model

        def timed(state: State, action: Tensor) -> tuple[Any, ...]:
            began = self._now()
            self._pause = max(self._pause, began - self._last)
            if self.lost_steps or self.scored:  # the first call is always made
                self.check()
            result = model(state, action)
            self._last = self._now()
            self._call, self._calls = self._last - began, self._calls + 1
            self.lost_steps += len(action) // roots
            return result

        return timed

    def finish(self) -> None:
        """Note how long the decision took after its search, to set the next one's margin."""
        if self.limit is not None and self.scored:
            self._overruns.append(self._now() - self._end)

    def check(self) -> None:
        """End the search unless there is time for another call, and for what follows one."""
        if self.limit is None:
            return
        if self._now() + self._call + self._pause + self._reserve(self.limit) > self._end:
            raise _TimeUp

    def reserve(self, calls: int) -> None:
        """Have the search leave time for a `closing` of so many narrow calls."""
        self._closing_calls = calls

    @contextmanager
    def closing(self) -> Iterator[bool]:
        """Yield whether there is time for what was reserved, and leave quietly when time is up."""
        if self.limit is None:
            yield True
            return
        began, needed, lost = self._now(), self._closing_seconds(), self.lost_steps
        self._closing_calls, self._call, self._last = 0, 0.0, began
        in_time = self.scored and began + needed <= self._end + self._pause
        try:
            yield in_time
            self.lost_steps = lost
        except _TimeUp:
            self._closing = 1.5 * needed
        if in_time:
            self._closing = max(self._closing, self._now() - began)

    @contextmanager
    def leaving(self, share: float) -> Iterator[None]:
        """Have a block end so early that a `share` of the limit is left for `spare_time`."""
        if self.limit is None:
            yield
            return
        end, self._end = self._end, self._end - share * self.limit
        try:
            yield
        finally:
            self._end = end

    @contextmanager
    def spare_time(self) -> Iterator[None]:
        """Run a loop that counts its own steps, and leave it quietly when time is up."""
        lost = self.lost_steps
        if self.limit is not None:
            self._call, self._last = 0.0, self._now()
        with suppress(_TimeUp):
            yield
        self.lost_steps = lost

    @contextmanager
    def stopped(self) -> Iterator[None]:
        """Let the calls of a block through, whatever the time."""
        limit, lost, self.limit = self.limit, self.lost_steps, None
        try:
            yield
        finally:
            self.limit, self.lost_steps = limit, lost

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run a search's loop, and leave it quietly when time is up."""
        try:
            yield
        except _TimeUp:
            if not self.scored:
                self._width = max(1, self._width / _MAX_GROWTH)
                message = f"time_limit={self.limit} ended a decision before any trajectory did"
                warnings.warn(f"{message}; its action is a guess", RuntimeWarning, stacklevel=1)

    def width(self, most: int) -> int:
        """Choose the next iteration's trajectories: `most`, or as many as time allows."""
        if self.limit is None or self._whole:
            return most
        self._width = min(self._width, most)
        return round(self._width)

    def lap(self) -> None:
        """Note that an iteration has been scored, and adapt the width to how long it took."""
        self.lost_steps, self.scored = 0, True
        if self.limit is None:
            return
        began, self._lap = self._lap, self._now()
        seconds, calls, self._calls = max(self._lap - began, 1e-9), self._calls, 0
        if not calls:  # only whole iterations can be timed, and their shapes are fixed
            self._call = seconds
            return
        # Where calls cost more than rows, as on a GPU, narrower iterations would be no shorter.
        self._fastest_call = min(self._fastest_call, seconds / calls)
        wanted = max(self.limit / _ITERATIONS, min(2 * self._fastest_call * calls, self.limit / 3))
        factor = min(max(wanted / seconds, 0.5), _MAX_GROWTH)
        # Fewer rows than at first are rarely faster, so go there only if nothing else fits.
        floor = min(_FIRST_WIDTH, self._width * min(2, 0.6 * self.limit / seconds))
        factor = max(factor, max(1, floor) / self._width)
        self._width, self.ramping = self._width * factor, factor == _MAX_GROWTH
        self._call *= max(1, factor)

    @contextmanager
    def optional_work(self) -> Iterator[bool]:
        """Yield whether there is time for a block that can be left out, but not interrupted."""
        if self.limit is None:
            yield True
            return
        began = self._now()
        yield self._end - began > max(self.limit / 2, 2 * self._optional)
        seconds = self._now() - began
        self._optional = max(self._optional, seconds)
        self._last, self._lap = self._last + seconds, self._lap + seconds

    def _closing_seconds(self) -> float:
        """Take the measured time, or at first that of the fastest iteration."""
        first = self._call if self._whole else self._closing_calls * self._fastest_call
        return self._closing or first

    def _reserve(self, limit: float) -> float:
        """Give the seconds that are kept for the closing, unless the search needs them more."""
        seconds = self._closing_seconds() if self._closing_calls and self.scored else 0
        return seconds if seconds < limit / 3 else 0

    def _margin(self, limit: float) -> float:
        """Reserve the worst recent overrun, and some more while few have been seen."""
        unsure = _FIRST_MARGIN * limit / (1 + len(self._overruns)) ** 0.5
        wanted = max(self._overruns, default=0) + unsure
        return min(max(wanted, _LEAST_MARGIN * limit), _MOST_MARGIN * limit)

    def _now(self) -> float:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)
        return now() - (self._checker.seconds if self._checker else 0)
