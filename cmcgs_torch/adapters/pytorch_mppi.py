"""CMCGS behind the interface of `pytorch_mppi.MPPI`. It does not need that library."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cmcgs_torch.adapters._preset import host_preset
from cmcgs_torch.core.config import above, at_least
from cmcgs_torch.core.noise import seed_of_the_program
from cmcgs_torch.core.particles import Particles
from cmcgs_torch.search.cmcgs import CMCGS
from cmcgs_torch.search.config import CMCGSConfig

Rows = dict[str, Tensor]
# Attributes of the host's class that a search cannot follow once it is built.
_FIXED = (
    *("K", "T", "M", "nx", "nu", "noise_sigma", "noise_mu", "u_init", "terminal_state_cost"),
    *("sample_null_action", "specific_action_sampler", "noise_abs_cost", "step_dependency"),
    *("rollout_var_cost", "rollout_var_discount"),
)


class Controller:
    """Makes `num_samples` × `horizon` steps a command, with the fast preset unless given a config.

    The search works on controls in units of their noise, which gives each its own deviation.
    `u_min`, `u_max`, `u_scale`, `u_per_command`, `lambda_`, `U`, `F` and `running_cost` may be set
    between commands. CMCGS weighs no trajectory by a temperature, so `lambda_` changes nothing.
    `noise_sigma` must be diagonal, and `rollout_samples` become particles.
    """

    _planned: Tensor | None  # the `U` that the search carries by itself

    def __init__(
        self,
        dynamics: Callable[..., Tensor],
        running_cost: Callable[..., Tensor],
        nx: int,
        noise_sigma: Tensor,
        num_samples: int = 100,
        horizon: int = 15,
        device: Any = "cpu",
        terminal_state_cost: Callable[[Tensor, Tensor], Tensor] | None = None,
        lambda_: float = 1.0,
        noise_mu: Any = None,
        u_min: Any = None,
        u_max: Any = None,
        u_init: Any = None,
        U_init: Any = None,
        u_scale: Any = 1,
        u_per_command: int = 1,
        step_dependent_dynamics: bool = False,
        rollout_samples: int = 1,
        rollout_var_cost: float = 0,
        rollout_var_discount: float = 0.95,
        sample_null_action: bool = False,
        specific_action_sampler: Any = None,
        noise_abs_cost: bool = False,
        *,
        config: CMCGSConfig | None = None,
        seed: int | None = None,
    ) -> None:
        sigma = torch.atleast_2d(torch.as_tensor(noise_sigma, device=device))
        for name, used in {
            "noise_sigma with entries off its diagonal": not torch.equal(
                sigma, sigma.diag().diag()
            ),
            "noise_mu": noise_mu is not None and torch.as_tensor(noise_mu).any(),
            "u_init": u_init is not None and torch.as_tensor(u_init).any(),
            "rollout_var_cost": rollout_var_cost,
            "rollout_var_discount": rollout_var_discount != 0.95 and rollout_samples > 1,
            "sample_null_action": sample_null_action,
            "specific_action_sampler": specific_action_sampler is not None,
            "noise_abs_cost": noise_abs_cost,
        }.items():
            if used:
                raise ValueError(f"CMCGS has no counterpart of {name}; leave it at its default")
        self.nx, self.T = nx, at_least(1).check("horizon", horizon)
        if at_least(1).check("u_per_command", u_per_command) > horizon:
            raise ValueError(f"u_per_command is {u_per_command}; expected at most the horizon")
        self.lambda_, self.u_per_command = above(0).check("lambda_", float(lambda_)), u_per_command
        self.F, self.running_cost, self._terminal = dynamics, running_cost, terminal_state_cost
        self.u_scale, self._timed, self._std = u_scale, step_dependent_dynamics, sigma.diag().sqrt()
        if not (self._std > 0).all():
            raise ValueError(f"noise_sigma is {sigma.tolist()}; expected positive variances")

        mirrored = torch.inf if u_min is None else -torch.as_tensor(u_min)
        self.u_max = torch.as_tensor(mirrored if u_max is None else u_max).to(self._std)
        self.u_min = -self.u_max if u_min is None else torch.as_tensor(u_min).to(self._std)
        budget = at_least(1).check("num_samples", num_samples) * horizon
        config = config or host_preset(budget=budget, max_depth=horizon)
        depth: dict[str, Any] = {
            "initial_depth": horizon,
            "max_depth": horizon,
            "rollout_length": 0,
        }
        config = replace(config, **depth, initial_std=1.0, value_weight=1.0)

        self._particles = Particles(self._step, rollout_samples) if rollout_samples != 1 else None
        heads: dict[str, Any] = {
            "features": _position,
            "value": terminal_state_cost and self._value,
        }
        if self._particles:
            heads = {name: f and self._particles.head(f) for name, f in heads.items()}
        self._heads, self._seed = heads, seed_of_the_program() if seed is None else seed
        self._build(config)
        self.reset()
        if U_init is not None:
            self.U, self._planned = torch.as_tensor(U_init).to(self._std).reshape(horizon, -1), None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and "search" in vars(self) and value is not vars(self).get(name):
            raise ValueError(f"{name} cannot change between commands; make a new Controller")
        super().__setattr__(name, value)

    def command(
        self, state: Any, shift_nominal_trajectory: bool = True, info: Any = None
    ) -> Tensor:
        """The next control [nu], or the next `u_per_command` of them."""
        x = torch.as_tensor(state).to(self._std)
        if x.numel() != self.nx:
            raise ValueError(f"state has shape {list(x.shape)}; expected one state of nx={self.nx}")
        root = {"x": x.reshape(1, -1), "t": x.new_zeros(1, dtype=torch.long)}
        if self._terminal:
            root["past"] = x.new_zeros(1, self.T, self.nx + len(self._std))
        if not torch.equal(self._limits(), self._bounds):
            self._build(self.search.config)
        start = torch.as_tensor(self.U).to(self._std).reshape(self.T, -1)
        if self._planned is None or not shift_nominal_trajectory or not start.equal(self._planned):
            self.search._start_from((start / self._std)[None, int(shift_nominal_trajectory) :])
        plan = self.search.plan(self._particles.spread(root) if self._particles else root)
        self.U = (plan.sequence[0] * self._std).clamp(*self._bounds)
        self._planned = self.U.clone()
        return (
            self.U[0].clone() if self.u_per_command == 1 else self.U[: self.u_per_command].clone()
        )

    def reset(self) -> None:
        self.search.reset()
        self.U, self._planned = self._std.new_zeros(2, self.T, len(self._std))

    def get_action_sequence(self) -> Tensor:
        return self.U

    def _limits(self) -> Tensor:
        ends = (torch.as_tensor(x).to(self._std).flatten() for x in (self.u_min, self.u_max))
        return torch.stack(torch.broadcast_tensors(*ends, self._std)[:2])

    def _build(self, config: CMCGSConfig) -> None:
        """A search within the present limits, which starts from `U`."""
        bounds, model = self._limits(), self._particles or self._step
        low, high = bounds / self._std
        self.search = CMCGS(model, low, high, config=config, seed=self._seed, **self._heads)
        self._bounds, self._seed = bounds, (self._seed + 1) % 2**63
        self._planned = None

    def _step(self, rows: Rows, action: Tensor) -> tuple[Rows, Tensor]:
        u = self.u_scale * self._std * action
        time = (int(rows["t"][0]),) if self._timed else ()
        x = self.F(rows["x"], u, *time)
        after = {"x": x, "t": rows["t"] + 1}
        if self._terminal:
            after["past"] = torch.cat(
                [rows["past"][:, 1:], torch.cat([x, u], dim=1)[:, None]], dim=1
            )
        return after, -self.running_cost(x, u, *time).reshape(len(x))

    def _value(self, rows: Rows) -> Tensor:
        assert self._terminal
        past = rows["past"].unflatten(0, (self._particles.count if self._particles else 1, -1))
        cost = torch.as_tensor(self._terminal(past[..., : self.nx], past[..., self.nx :])).to(past)
        cost = cost.reshape(past.shape[:2]) if cost.numel() == len(rows["x"]) else cost
        return -cost.expand(past.shape[:2]).flatten()


def _position(rows: Rows) -> Tensor:
    return rows["x"]
