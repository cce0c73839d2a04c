"""PlaNet's own objective, and its replay buffer."""

import pytest
import torch
import torch.nn.functional as F

from planet import Spec
from planet.decoders import make_decoder
from planet.training.learner import Learner
from planet.training.replay import Replay

SMALL = {"belief_size": 8, "state_size": 3, "hidden_size": 6, "embedding_size": 5}


def test_the_pixel_decoder_is_four_transposed_convolutions():
    decoder, latent = make_decoder(Spec(action_size=1, **SMALL)), torch.randn(2, 11)
    x = decoder.fc1(latent)[:, :, None, None]
    for layer in (decoder.conv1, decoder.conv2, decoder.conv3):
        x = layer(x).relu()
    torch.testing.assert_close(decoder(latent), decoder.conv4(x))
    assert decoder(latent).shape == (2, 3, 64, 64)


@pytest.mark.parametrize(("free_nats", "weight"), [(0.0, 1.0), (3.0, 1.0), (0.0, 0.05)])
def test_an_update_follows_the_plain_objective(free_nats, weight, monkeypatch):
    monkeypatch.setattr(torch, "randn_like", lambda x: torch.full_like(x, 0.7))
    torch.manual_seed(0)
    spec = Spec(action_size=2, observation_size=4, **SMALL)
    learner = Learner(
        spec, torch.device("cpu"), learning_rate=0, free_nats=free_nats, kl_weight=weight
    )
    rows = {"observation": torch.randn(5, 3, 4), "action": torch.randn(5, 3, 2)}
    rows |= {"reward": torch.randn(5, 3), "first": torch.rand(5, 3) < 0.3}
    networks, model, loss = learner.networks, learner.networks.transition_model, 0
    for chunk in range(3):
        for t in range(5):
            seen, action, reward, first = (x[t, chunk][None] for x in rows.values())
            if t == 0 or first:
                belief, state = torch.zeros(1, 8), torch.zeros(1, 3)
            belief = model(belief, state, action)
            (m, s), (pm, ps) = model.posterior(belief, networks.encoder(seen)), model.prior(belief)
            state = m + 0.7 * s
            kl = ((ps / s).log() + (s**2 + (m - pm) ** 2) / (2 * ps**2) - 0.5).sum()
            decoded = learner.decoder(torch.cat([belief, state], 1))
            loss += F.mse_loss(decoded, seen, reduction="sum") + weight * kl.clamp(min=free_nats)
            loss += 0 if first else F.mse_loss(networks.reward_model(belief, state), reward)
    weights = learner.optimiser.param_groups[0]["params"]
    expected = torch.autograd.grad(loss / 15, weights)
    learner.update(rows)
    torch.testing.assert_close([x.grad for x in weights], list(expected))


@pytest.mark.parametrize("capacity", [6, 23, 1000])
def test_chunks_are_consecutive_rows_among_the_newest(capacity):
    torch.manual_seed(0)
    replay, total = Replay(capacity), 0
    for length in (3, 9, 4, 20, 7):
        replay.add({"first": torch.arange(length) == 0, "step": total + torch.arange(length)})
        total += length
        steps = replay.sample(500, 5)["step"]
        assert (steps.diff(dim=0) == 1).all()
        assert steps.unique().tolist() == list(range(max(0, total - capacity), total))
