"""The part that sweeps have in one decision."""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.states import checked_features
from cmcgs_torch.search.conclusion import Conclusion
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.depth.refuge import Refuge, Verdict, look_deep
from cmcgs_torch.search.depth.sweep import Means
from cmcgs_torch.search.depth.watch import SweepSize, Watch, next_watch

_SHARE_OF_TIME = 0.5


class Lookout:
    """Takes steps or time from a search for the roots that sweep, and reviews its conclusion.

    Until a trajectory has fallen, it does nothing.

    Args:
        config: The planner's settings.
        decision: Its episode carries the `Watch` and the `Refuge`.
        means: What a sweep runs on.
        reserved: The steps of the tryout.
    """

    def __init__(
        self, config: CMCGSConfig, decision: Decision, means: Means, reserved: int
    ) -> None:
        self._config, self._decision, self._means = config, decision, means
        self._size, watch = SweepSize.of(config, reserved), decision.problem.episode.watch
        fits = watch and watch.fits(decision.num_roots, decision.problem.space.low.device)
        self._watch: Watch | None = watch if fits and self._size else None
        self._layers = None
        if self._size and self._watch and self._watch.is_due:
            self._layers = self._watch.layers.clamp(max=self._size.layers)

    def spared_steps(self) -> Tensor | None:
        """Count the steps [B] that the search must leave. None says that no root sweeps."""
        return None if self._layers is None or not self._size else self._layers * self._size.rows

    def leaving_time(self) -> AbstractContextManager[None]:
        """Have the search leave a share of any time limit."""
        return self._decision.clock.leaving(0 if self._layers is None else _SHARE_OF_TIME)

    def review(
        self, concluded: Conclusion, steps: Any, fell: Tensor | None, doubt: Tensor
    ) -> tuple[Conclusion, Any]:
        """Sweep where it is due, and return what is then played, with all the decision's steps.

        `fell` [B] marks the searches that met a fall, and `doubt` [B] is that in the model.
        """
        episode, size = self._decision.problem.episode, self._size
        if size is None or (fell is None and self._watch is None):
            return concluded, steps
        verdict, found = self._sweep(concluded, size, doubt), None
        if verdict:
            choice, needed, failed, next_root, spent, episode.refuge = verdict
            found, forecast = (needed, failed), concluded.next_root
            if forecast:
                forecast = next_root.where(needed[:, None], forecast[0]), forecast[1]
            concluded, steps = Conclusion(choice, concluded.route, forecast), steps + spent
        elif episode.refuge:
            episode.refuge = episode.refuge._replace(length=torch.zeros_like(episode.refuge.length))
        watch = self._watch or Watch.first(doubt)
        fell = torch.zeros_like(doubt, dtype=torch.bool) if fell is None else fell
        horizon = self._config.plan_length + self._config.rollout_length
        episode.watch = next_watch(watch, size, horizon, fell, found, doubt)
        return concluded, steps

    def _sweep(self, concluded: Conclusion, size: SweepSize, doubt: Tensor) -> Verdict | None:
        decision, proposed = self._decision, concluded.choice
        if self._layers is None or not decision.clock.scored:
            return None
        roots = checked_features(self._means.features, decision.roots, decision.num_roots)
        sizes = (roots.to(proposed.sequence.dtype), proposed.sequence.shape[2], size.layers)
        refuge = Refuge.for_roots(decision.problem.episode.refuge, *sizes)
        if not (decision.problem.layout and decision.problem.layout.choices):
            refuge = refuge.arrived_at(sizes[0], decision.problem.space.initial_std)
        inputs = (refuge, proposed, self._layers, size, self._config.discount, doubt)
        return look_deep(decision, self._means, *inputs)
