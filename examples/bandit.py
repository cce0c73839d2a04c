"""A bandit of your own: each fit keeps a part of the policy that it replaces."""

import torch

from cmcgs_torch import CMCGS, Bandit, CMCGSConfig, History


class Momentum(Bandit):
    def mean(self, history: History, config: CMCGSConfig) -> torch.Tensor:  # [B, L, K, A]
        return super().mean(history, config).lerp(history.previous_mean, 0.3)


def model(state: torch.Tensor, action: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    state = state + 0.1 * action
    return state, -state.square().sum(1)


if __name__ == "__main__":
    config = CMCGSConfig(budget=12_000)
    for bandit in (Bandit(), Momentum()):
        planner = CMCGS(model, [-1, -1], [1, 1], config=config, bandit=bandit, seed=0)
        plan = planner.plan(torch.tensor([[1.0, -1.0]]))
        print(f"{type(bandit).__name__}: expects {plan.expected_return.item():.2f}")
