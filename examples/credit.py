"""A credit rule of your own: an action answers only for the rewards that follow it."""

import torch

from cmcgs_torch import CMCGS, CMCGSConfig


def return_to_go(rewards: torch.Tensor) -> torch.Tensor:  # [B, T, N] to [B, T, N]
    return rewards.flip(1).cumsum(1).flip(1)


def model(state: torch.Tensor, action: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    state = state + 0.1 * action
    return state, -state.square().sum(1)


if __name__ == "__main__":
    config = CMCGSConfig(budget=12_000)
    for name, credit in {"whole return": None, "return to go": return_to_go}.items():
        planner = CMCGS(model, [-1, -1], [1, 1], config=config, credit=credit, seed=0)
        plan = planner.plan(torch.tensor([[1.0, -1.0]]), trace=True)
        means = [f"{iteration.mean_return.item():.1f}" for iteration in plan.trace or ()]
        print(f"{name}, by iteration:", *means)
