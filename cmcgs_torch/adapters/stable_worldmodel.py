"""CMCGS where stable-worldmodel's `CEMSolver` stands.

A model that only scores whole sequences shows no state on the way, which rules out a graph: its
search has one node a layer. TD-MPC2 has a step of its own, and gets the graph.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.adapters._preset import host_preset
from cmcgs_torch.core.config import above, at_least
from cmcgs_torch.search.cmcgs import CMCGS
from cmcgs_torch.search.config import CMCGSConfig

Info = dict[str, Any]


class Solver:
    """Scores `num_samples` × `n_steps` sequences, as CEM would, unless a config sets the budget.

    Actions are unbounded, as CEM's are, since the policy may normalise them. If it does not,
    `bounded=True` keeps them in the environment's bounds.
    """

    n_envs = horizon = action_dim = 0  # until `configure`

    def __init__(
        self,
        model: Any,
        batch_size: int = 1,
        num_samples: int = 300,
        var_scale: float = 1,
        n_steps: int = 30,
        topk: int = 30,
        device: str | torch.device = "cpu",
        seed: int = 1234,
        callbacks: Any = None,
        *,
        config: CMCGSConfig | None = None,
        bounded: bool = False,
    ) -> None:
        from stable_worldmodel.wm.tdmpc2 import TDMPC2

        if callbacks:
            raise ValueError("callbacks watch CEM's iterations, which CMCGS lacks; leave them out")
        sizes = {"batch_size": batch_size, "num_samples": num_samples, "n_steps": n_steps}
        self._batch, self._width, self._rounds = (at_least(1).check(*x) for x in sizes.items())
        self._top = at_least(1).check("topk", topk)
        self._std = above(0).check("var_scale", var_scale)
        self.model, self.device, self._seed = model, device, seed
        self._config, self._bounded = config, bounded
        weights = model.parameters() if hasattr(model, "parameters") else ()
        self.dtype = next((weight.dtype for weight in weights), torch.float32)
        self.stepwise = getattr(type(model), "get_cost", None) is TDMPC2.get_cost

    def configure(self, *, action_space: Any, n_envs: int, config: Any) -> None:
        if not hasattr(action_space, "low"):
            raise ValueError(f"the action space is {action_space}; expected a Box")
        self.n_envs, self.horizon = n_envs, config.horizon
        ends = (action_space.low, action_space.high)
        low, high = (np.tile(end[0].ravel(), config.action_block) for end in ends)
        if not self._bounded:
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
        self.action_dim = len(low)

        width, horizon = self._width, self.horizon
        own = self._config or host_preset(
            budget=width * self._rounds * horizon,
            num_trajectories=width,
            buffer_size=min(500, 2 * width),
            expansion_threshold=max(2, min(50, width // 2)),
            num_top=self._top,
            initial_std=self._std,
        )
        depth: dict[str, Any] = {
            "initial_depth": horizon,
            "max_depth": horizon,
            "rollout_length": 0,
        }
        own = replace(own, **depth, value_weight=1.0, warm_start=False)
        if self.stepwise:
            own = replace(own, discount=self.model.cfg.wm.get("discount", 0.99))
            step, value = partial(_latent_step, self.model), partial(_latent_value, self.model)
            self.search = CMCGS(step, low, high, config=own, value=value, seed=self._seed)
        else:
            own = replace(own, max_nodes=1, discount=1)
            self.search = CMCGS(
                _append, low, high, config=own, seed=self._seed, features=_last, value=self._score
            )

    @torch.inference_mode()
    def solve(self, info_dict: Info, init_action: Tensor | None = None) -> dict[str, Any]:
        from stable_worldmodel.solver.utils import prepare_init_action

        info_dict = self._latest(info_dict) if self.stepwise else info_dict
        count = len(next(iter(info_dict.values())))
        sizes = {"n_envs": count, "action_dim": self.action_dim}
        start = prepare_init_action(self.model, info_dict, init_action, self.horizon, **sizes)
        start, plans = start[:, : self.horizon].to(self.device, self.dtype), []
        for first in range(0, count, self._batch):
            rows = slice(first, first + self._batch)
            self._info = {key: self._on_device(x[rows]) for key, x in info_dict.items()}
            self._expanded: tuple[int, Info] = 0, {}
            self.search.reset()  # these may be other environments than the last call's
            self.search._start_from(start[rows])
            root = self.model.encode(self._info) if self.stepwise else torch.zeros_like(start[rows])
            self._roots = len(root)
            plans.append(self.search.plan(root))
        actions = torch.cat([plan.sequence for plan in plans]).cpu()
        costs = [-x for plan in plans for x in plan.expected_return.tolist()]
        return {"actions": actions, "costs": costs, "mean": [actions]}

    __call__ = solve

    def _on_device(self, x: Any) -> Any:
        if not isinstance(x, Tensor):
            return x
        return x.to(self.device, self.dtype if x.is_floating_point() else None)

    def _latest(self, info: Info) -> Info:
        """What TD-MPC2 encodes, without the axis of time that a `World` gives it."""
        ranks = {key: 4 if key == "pixels" else 2 for key in self.model.cfg.wm.get("encoding", {})}
        return {
            key: info[key][:, -1] if info[key].ndim > n else info[key] for key, n in ranks.items()
        }

    def _score(self, sequences: Tensor) -> Tensor:
        candidates = sequences.unflatten(0, (self._roots, -1))
        if (width := candidates.shape[1]) != self._expanded[0]:  # kept, for a model caches in it
            self._expanded = width, {key: _repeated(x, width) for key, x in self._info.items()}
        return -self.model.get_cost(self._expanded[1], candidates).flatten()


def _repeated(x: Any, width: int) -> Any:
    if isinstance(x, Tensor):
        return x[:, None].expand(-1, width, *x.shape[1:])
    return np.repeat(x[:, None], width, axis=1) if isinstance(x, np.ndarray) else x


def _append(sequences: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    return torch.cat([sequences[:, 1:], action[:, None]], dim=1), action.new_zeros(len(action))


def _last(sequences: Tensor) -> Tensor:
    return sequences[:, -1]


def _latent_step(model: Any, z: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    from stable_worldmodel.wm.tdmpc2.module import two_hot_inv

    z, logits = model(z, action)
    return z, two_hot_inv(logits, model.cfg)


def _latent_value(model: Any, z: Tensor) -> Tensor:
    """The cautious value that its `get_cost` ends with."""
    from stable_worldmodel.wm.tdmpc2.module import two_hot_inv

    pair = torch.cat([z, model.pi(z).chunk(2, dim=-1)[0].tanh()], dim=-1)
    std, mean = torch.std_mean(torch.stack([two_hot_inv(q(pair), model.cfg) for q in model.qs]), 0)
    return mean - model.cfg.wm.get("uncertainty_penalty", 0.5) * mean.abs() * std
