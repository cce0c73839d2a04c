"""What a large context costs a planner, on a model that leaves it alone."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch import CEM, CMCGS, ICEM, MPPI, CEMConfig, CMCGSConfig, ICEMConfig, MPPIConfig
from cmcgs_torch.bench import pendulum
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row, interleave, ratio

_GOAL = (1, 196, 384)  # the patches of one frame, as DINO-WM encodes it
_MORE_ROUNDS = 20  # these are short
_PLANNERS: dict[str, Any] = {
    "cmcgs-auto": (CMCGS, CMCGSConfig.auto),
    "cem": (CEM, CEMConfig),
    "icem": (ICEM, ICEMConfig.fast),
    "mppi": (MPPI, MPPIConfig.fast),
}


def compare(setup: Setup) -> Iterator[Row]:
    """Time each planner with a goal, over its time without one."""
    state, goal = pendulum.start(setup.device), torch.ones(_GOAL, device=setup.device)
    for name, (kind, preset) in _PLANNERS.items():
        config = preset(budget=setup.budget // 40, compile=setup.device != "cpu")
        planners = [kind(_model, [-2], [2], config=config, seed=0) for _ in range(2)]
        contenders = {
            "no context": partial(planners[0], state),
            name: partial(planners[1], state, context=goal),
        }
        times = interleave(contenders, _MORE_ROUNDS * setup.rounds)
        yield ratio(times, name, "no context") | {"steps": config.budget}


def _model(state: Tensor, action: Tensor, context: Tensor | None = None) -> tuple[Tensor, Tensor]:
    return pendulum.model(state, action)
