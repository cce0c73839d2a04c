"""PlaNet's own objective, from observations and rewards alone (Hafner et al., 2019)."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal, kl_divergence

from planet import pixels
from planet.decoders import make_decoder, make_optimiser
from planet.networks import Networks
from planet.spec import Spec
from planet.training.replay import Rows

_MOST_GRADIENT = 1000


class Learner:
    def __init__(
        self,
        spec: Spec,
        device: torch.device,
        *,
        learning_rate: float,
        free_nats: float,
        kl_weight: float,
    ) -> None:
        self.spec, self.device = spec, device
        self.free_nats, self.kl_weight = free_nats, kl_weight
        self.networks, self.decoder = Networks(spec).to(device), make_decoder(spec).to(device)
        self.optimiser = make_optimiser(self.networks, self.decoder, learning_rate)

    def update(self, chunks: Rows) -> Tensor:
        """Returns the losses of the observation and the reward, and the KL."""
        observation, reward, kl = self.losses(chunks)
        self.optimiser.zero_grad()
        (observation + reward + self.kl_weight * kl.clamp(min=self.free_nats).mean()).backward()
        torch.nn.utils.clip_grad_norm_(self.optimiser.param_groups[0]["params"], _MOST_GRADIENT)
        self.optimiser.step()
        return torch.stack([observation, reward, kl.mean()]).detach()

    def losses(self, chunks: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """Two means of squared errors, and the KL [T, B] of each step."""
        rows = {name: value.to(self.device) for name, value in chunks.items()}
        seen = self._prepared(rows["observation"].flatten(0, 1))
        beliefs, states, posterior = self._filter(rows, seen)
        decoded = self.decoder(torch.cat([beliefs, states], dim=-1).flatten(0, 1))
        observation = (decoded - seen).square().flatten(1).sum(1).mean()
        errors = self.networks.reward_model(beliefs, states) - rows["reward"]
        reward = errors.masked_fill(rows["first"], 0).square().mean()
        prior = Normal(*self.networks.transition_model.prior(beliefs), validate_args=False)
        return observation, reward, kl_divergence(posterior, prior).sum(-1)

    @torch.no_grad()
    def reconstruct(self, episode: Rows) -> Tensor:
        """uint8 [T, 64, 64, 3]: an episode's frames, as the decoder draws them."""
        rows = {name: value.to(self.device)[:, None] for name, value in episode.items()}
        beliefs, states, _ = self._filter(rows, self._prepared(rows["observation"][:, 0]))
        drawn = self.decoder(torch.cat([beliefs, states], dim=-1)[:, 0]).permute(0, 2, 3, 1)
        return (256 * (drawn + 0.5)).clamp(0, 255).byte().cpu()

    def frozen(self) -> Networks:
        weights = {
            key: value.to("cpu", copy=True) for key, value in self.networks.state_dict().items()
        }
        return Networks.holding(self.spec, weights)

    def parts(self) -> dict[str, Any]:
        """Each has a `state_dict`."""
        return {"networks": self.networks, "decoder": self.decoder, "optimiser": self.optimiser}

    def _prepared(self, observations: Tensor) -> Tensor:
        if self.spec.observation_size:
            return observations
        noise = torch.rand(observations.shape, device=self.device)
        return pixels.preprocess(observations, self.spec.preprocessing, noise)

    def _filter(self, rows: Rows, seen: Tensor) -> tuple[Tensor, Tensor, Normal]:
        """From zeros, at the start of a chunk as at that of an episode."""
        model, (length, count) = self.networks.transition_model, rows["first"].shape
        embeddings = self.networks.encoder(seen).unflatten(0, (length, count))
        belief, state = (
            seen.new_zeros(count, n) for n in (self.spec.belief_size, self.spec.state_size)
        )
        steps = []
        for first, action, embedding in zip(
            rows["first"][..., None], rows["action"], embeddings, strict=True
        ):
            belief = model(belief.masked_fill(first, 0), state.masked_fill(first, 0), action)
            mean, std = model.posterior(belief, embedding)
            state = mean + std * torch.randn_like(std)
            steps.append((belief, state, mean, std))
        beliefs, states, means, stds = map(torch.stack, zip(*steps, strict=True))
        return beliefs, states, Normal(means, stds, validate_args=False)
