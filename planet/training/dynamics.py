"""The RSSM and the reward model, trained open-loop on normalised poses.

A planner uses the prior many steps ahead, so that is what the loss asks for: a few filtered
steps, then the prior alone.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence

from planet.networks import Networks, Reward, Transition
from planet.spec import Spec
from planet.training.encoder import PoseEncoder

FILTERED, IMAGINED = 5, 13
WINDOW = FILTERED + IMAGINED
BATCH = 112


class Dynamics(nn.Module):
    def __init__(self, spec: Spec, pose_size: int, velocity_size: int) -> None:
        super().__init__()
        self.spec = spec
        self.transition_model = Transition(replace(spec, embedding_size=pose_size))
        self.reward_model = Reward(spec)
        self.decoder = nn.Linear(spec.belief_size + spec.state_size, pose_size + velocity_size)
        # Decoding from the state alone gives meaning to the dimensions that CMCGS clusters.
        self.state_decoder = nn.Linear(spec.state_size, pose_size + velocity_size)
        model = self.transition_model
        with torch.no_grad():
            for head in (model.fc_state_prior, model.fc_state_posterior):
                head.bias[spec.state_size :] = -3
            # A few pose inputs stand beside 200 of the belief, and would start out unheard.
            model.fc_embed_belief_posterior.weight[:, spec.belief_size :].normal_(
                0, pose_size**-0.5
            )
            model.fc_embed_state_action.weight[:, spec.state_size :] *= 3

    def forward(self, start: Tensor, action: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Beliefs and states [T, B, ·] from `start`, filtered while `seen` lasts, and the KL."""
        model = self.transition_model
        belief, state = start.split([self.spec.belief_size, self.spec.state_size], dim=1)
        beliefs, states, posteriors = [], [], []
        for t in range(len(action)):
            belief = model(belief, state, action[t])
            if t < len(seen):
                mean, std = model.posterior(belief, seen[t])
                posteriors.append(torch.stack([mean, std]))
            else:
                mean, std = model.prior(belief)
            state = mean + std * torch.randn_like(std)
            beliefs.append(belief)
            states.append(state)
        prior = Normal(*model.prior(torch.stack(beliefs[: len(seen)])))
        kl = kl_divergence(Normal(*torch.stack(posteriors, dim=1)), prior).sum(-1).mean()
        return torch.stack(beliefs), torch.stack(states), kl

    def loss(self, start: Tensor, window: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The loss on windows [T, B, ·], and their filtered latents."""
        beliefs, states, kl = self(start, window["action"], window["seen"][:FILTERED])
        latents = torch.cat([beliefs, states], dim=-1)
        target = torch.cat([window["pose"], window["velocity"]], dim=-1)
        loss = (
            F.smooth_l1_loss(self.decoder(latents), target, beta=0.3)
            + 0.3 * F.smooth_l1_loss(self.state_decoder(states), target, beta=0.3)
            + 2 * F.huber_loss(self.reward_model(beliefs, states), window["reward"])
            + 0.002 * kl
        )
        return loss, latents[:FILTERED].detach()

    @torch.no_grad()
    def reward_error(self, window: dict[str, Tensor], steps: int) -> float:
        """RMS error of the reward at the windows' last row, after `steps` of the prior alone."""
        action = window["action"]
        start = action.new_zeros(action.shape[1], self.spec.belief_size + self.spec.state_size)
        beliefs, states, _ = self(start, action, window["seen"][:-steps])
        reward = self.reward_model(beliefs[-1], states[-1])
        return float(F.mse_loss(reward, window["reward"][-1]).sqrt())

    @torch.no_grad()
    def fold(self, encoder: PoseEncoder, reward_mean: Tensor, reward_std: Tensor) -> Networks:
        """A plain PlaNet: the encoder's pose head becomes part of the posterior's first layer."""
        convs, head_weight, head_bias = encoder.folded()
        weights = {key: value for key, value in self.state_dict().items() if "decoder" not in key}
        weights |= {f"encoder.{key}": value for key, value in convs.items()}

        name, size = "transition_model.fc_embed_belief_posterior", self.spec.belief_size
        from_belief, from_pose = weights[f"{name}.weight"].tensor_split([size], dim=1)
        weights[f"{name}.weight"] = torch.cat([from_belief, from_pose @ head_weight], dim=1)
        weights[f"{name}.bias"] = weights[f"{name}.bias"] + from_pose @ head_bias

        name = f"reward_model.fc{self.spec.reward_depth}"
        weights[f"{name}.weight"] = weights[f"{name}.weight"] * reward_std
        weights[f"{name}.bias"] = weights[f"{name}.bias"] * reward_std + reward_mean
        return Networks.holding(self.spec, {key: value.cpu() for key, value in weights.items()})
