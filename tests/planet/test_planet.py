"""The world model against reference vectors, and against its equations."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from fakes import kaixhin_checkpoint
from scipy import ndimage, stats

import planet
from cmcgs_torch import CMCGS, CMCGSConfig
from planet import pixels, precision
from planet.fused.int8 import Int8Dense
from planet.noise import NormalNoise


def frames(*shape, seed=0):
    return np.random.default_rng(seed).integers(256, size=(*shape, 3), dtype=np.uint8)


def fix_noise(world, monkeypatch, value):
    """Every normal sample is `value`, and every dithering one a half. A kernel would draw."""
    monkeypatch.setattr(world._step, "_kernel", None)
    monkeypatch.setattr(world._noise, "like", lambda x: torch.full_like(x, value))
    monkeypatch.setattr(torch.Tensor, "uniform_", lambda x, **_: x.fill_(0.5))


@pytest.mark.parametrize(
    ("name", "source"),
    [("cheetah-run", "cheetah-run"), ("kaixhin-untrained", "kaixhin-untrained.pth")],
)
def test_reproduces_the_original_implementations(shared, name, source, monkeypatch):
    vectors = {k: torch.tensor(v) for k, v in np.load(shared / "vectors" / f"{name}.npz").items()}
    world = planet.load(shared / "weights" / source, precision="fp32")
    latent, networks = world.initial(1), world._networks
    for t in range(6):
        step = {key: value[t : t + 1] for key, value in vectors.items()}
        found = {}
        for noise in (1, 0):
            fix_noise(world, monkeypatch, noise)
            found["prior", noise] = world.imagine(latent, step["action"])[0]
            found["posterior", noise] = world.observe(latent, step["action"], step["frame"])
        latent = found["posterior", 0]
        ours = {
            "embedding": networks.encoder(world._prepare(step["frame"], 1)),
            "reward": networks.reward_model(*latent),
        }
        for kind in ("prior", "posterior"):
            torch.testing.assert_close(found[kind, 0].belief, step["belief"], atol=1e-4, rtol=0)
            ours[f"{kind}_mean"] = found[kind, 0].state
            ours[f"{kind}_std"] = found[kind, 1].state - found[kind, 0].state
        torch.testing.assert_close(ours, {key: step[key] for key in ours}, atol=1e-4, rtol=0)
    if "render" in vectors:
        assert (pixels.shrink(vectors["render"]).int() - vectors["frame"]).abs().max() <= 1


@pytest.mark.parametrize("activation", ["relu", "elu"])
@pytest.mark.parametrize("reward_input", ["belief-state", "state-belief"])
def test_follows_the_equations(weights, activation, reward_input, monkeypatch, device):
    w, act = torch.load(weights, weights_only=True), getattr(F, activation)

    def layer(part, name, *inputs):
        return F.linear(torch.cat(inputs, 1), w[part][f"{name}.weight"], w[part][f"{name}.bias"])

    def sample(kind, *inputs):
        hidden = act(layer("transition_model", f"fc_embed_belief_{kind}", *inputs))
        mean, raw = layer("transition_model", f"fc_state_{kind}", hidden).chunk(2, 1)
        return mean + 0.5 * (F.softplus(raw) + 0.1)

    old, state, action = torch.randn(3, 21, generator=torch.Generator().manual_seed(0)).split(
        [16, 4, 1], 1
    )
    gru = [w["transition_model"][f"rnn.{a}_{b}"] for a in ("weight", "bias") for b in ("ih", "hh")]
    belief = torch.gru_cell(
        act(layer("transition_model", "fc_embed_state_action", state, action)), old, *gru
    )
    prior = sample("prior", belief)
    x = layer("reward_model", "fc1", *((belief, prior)[:: 1 if reward_input[0] == "b" else -1]))
    reward = layer("reward_model", "fc3", act(layer("reward_model", "fc2", act(x))))[:, 0]
    x = (torch.tensor(frames(3, 64, 64)).permute(0, 3, 1, 2) / 8).floor() / 32 - 0.5 + 1 / 64
    for i in range(1, 5):
        x = act(F.conv2d(x, w["encoder"][f"conv{i}.weight"], w["encoder"][f"conv{i}.bias"], 2))
    posterior = sample("posterior", belief, x.flatten(1))

    world = planet.load(weights, device, "fp32", activation=activation, reward_input=reward_input)
    fix_noise(world, monkeypatch, 0.5)
    latent = planet.Latent(old.to(device), state.to(device))
    found = world.imagine(latent, action), world.observe(latent, action, frames(3, 64, 64))
    expected = ((belief, prior), reward), (belief, posterior)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0, check_device=False)


def test_frames_shrink_bilinearly_without_antialiasing():
    large = frames(240, 320)
    expected = ndimage.zoom(
        large.astype(float), (64 / 240, 64 / 320, 1), order=1, grid_mode=True, mode="nearest"
    )
    assert np.abs(pixels.shrink(torch.tensor(large)[None])[0].numpy() - expected).max() <= 0.501


def test_unit_preprocessing():
    frame = torch.tensor(frames(1, 64, 64))
    assert torch.equal(pixels.preprocess(frame, "unit", 0.3), frame.permute(0, 3, 1, 2) / 255)


def test_the_noise_is_independent_and_standard_normal():
    noise = NormalNoise(torch.device("cpu"))
    x = torch.stack([noise.like(torch.empty(333, 31)) for _ in range(20)]).double()
    assert stats.kstest(x.flatten(), "norm").pvalue > 0.01
    for axis in range(3):
        for y in (x, x.square() - 1):
            assert (y * y.roll(1, axis)).mean().abs() < 4 * y.var() / y.numel() ** 0.5


def test_a_seed_repeats_and_the_global_rng_is_left_alone(weights):
    def states(seed):
        world = planet.load(weights, seed=seed)
        latent = world.observe(world.initial(2), torch.zeros(2, 1), frames(2, 64, 64))
        return world.imagine(latent, torch.zeros(2, 1))[0].state

    before = torch.get_rng_state()
    assert torch.equal(states(0), states(0))
    assert not torch.equal(states(0), states(1))
    assert not torch.equal(states(None), states(None))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("name", precision.PRECISIONS)
def test_every_precision_gives_float32_close_to_float32s(weights, name, device, path):
    if name == "int8" and not precision.has_int8(torch.device(device)):
        pytest.skip("no int8 kernel")

    def step(name):
        world = planet.load(weights, device, name, seed=0)
        latent = planet.Latent(*(x + 0.3 for x in world.initial(200)))
        latent, reward = world.imagine(latent, torch.linspace(-1, 1, 200)[:, None])
        assert latent.belief.dtype == latent.state.dtype == reward.dtype == torch.float32
        return latent.belief, reward

    for found, exact in zip(step(name), step("fp32"), strict=True):
        assert (found - exact).square().mean().sqrt() < 0.05 * exact.std()


needs_int8 = pytest.mark.skipif(
    not precision.has_int8(torch.device("cpu")), reason="no int8 kernel"
)


@needs_int8
def test_auto_takes_int8_only_where_it_is_fast_and_accurate(weights, monkeypatch):
    assert planet.load(weights).precision == "int8"
    content = torch.load(weights, weights_only=True)
    content["reward_model"]["fc1.bias"][0] += 1000  # 8 bits then leave nothing for the signal
    content["reward_model"]["fc2.weight"][:, 0] = 0
    torch.save(content, weights.with_name("rough.pth"))
    assert planet.load(weights.with_name("rough.pth")).precision == "fp32"
    with monkeypatch.context() as patch:
        patch.setenv("CMCGS_KERNELS", "0")
        assert planet.load(weights).precision == "fp32"
    monkeypatch.setattr(precision, "has_int8", lambda device: False)
    assert planet.load(weights).precision == "fp32"
    with pytest.raises(ValueError, match="AVX2"):
        planet.load(weights, precision="int8")


@needs_int8
@pytest.mark.parametrize("signed", [False, True])
def test_int8_rows_keep_their_own_scale_and_their_own_nans(signed):
    torch.manual_seed(0)
    weight, x = torch.randn(40, 200), torch.randn(256, 200) * torch.logspace(-6, 6, 256)[:, None]
    x = x if signed else x.relu()
    x[3, 5], x[4] = torch.nan, 0
    found = Int8Dense.suited(weight, torch.zeros(40), x)(x)
    error = (found - x @ weight.T).norm(dim=1) / (x @ weight.T).norm(dim=1)
    assert found[3].isnan().all()
    assert found[4].abs().max() < 1e-20
    assert 1e-3 < error[5:].min() < error[5:].max() < 0.03


@needs_int8
def test_int8_weights_are_rounded_to_suit_their_inputs():
    torch.manual_seed(0)
    weight, basis = torch.randn(40, 200), torch.randn(8, 200)
    shown, x = ((torch.randn(256, 8) @ basis).relu() for _ in range(2))
    plain, suited = (Int8Dense.suited(weight, torch.zeros(40), seen) for seen in (0 * x, shown))
    assert (suited(x) - x @ weight.T).norm() < 0.6 * (plain(x) - x @ weight.T).norm()


@pytest.mark.parametrize("first_step", ["transition", "posterior"])
def test_the_agent_filters_frames_and_its_own_actions(weights, first_step):
    seen, video = [], frames(2, 48, 80)
    world = planet.load(weights, seed=0, first_step=first_step)
    agent = planet.Agent(world, lambda latent: seen.append(latent) or torch.full((1, 1), 0.7))
    agent.act(video[0])[:] = 9  # the caller's copy
    assert agent.act(video[1]).shape == (1,)

    world.seed(0)
    start = torch.zeros(1, 1) if first_step == "transition" else None
    first = world.observe(world.initial(1), start, video[:1])
    torch.testing.assert_close(seen, [first, world.observe(first, [[0.7]], video[1:])])
    assert bool(first.belief.any()) == (first_step == "transition")
    agent.reset()
    world.seed(0)
    assert torch.is_tensor(agent.act(torch.tensor(video[:1])))
    torch.testing.assert_close(seen[2], first)


@pytest.mark.parametrize("first_step", ["transition", "posterior"])
def test_a_masked_reset_restarts_those_episodes_and_leaves_the_others(weights, first_step):
    def last_decision(restart):
        world, seen = planet.load(weights, first_step=first_step), []
        planner = CMCGS(world.imagine, [-1], [1], config=CMCGSConfig.fast(budget=200))
        agent, plan = planet.Agent(world, planner), planner.plan
        planner.plan = lambda latent: seen.append(latent) or plan(latent)
        for step in range(3):
            world.seed(step)
            planner.seed(step)
            if step == 2:
                restart(agent)
            action = agent.act(frames(2, 64, 64, seed=step))
        return torch.cat([*seen[-1], torch.from_numpy(action)], dim=1)

    old, new = last_decision(lambda agent: None), last_decision(planet.Agent.reset)
    mixed = last_decision(lambda agent: agent.reset(np.array([True, False])))
    torch.testing.assert_close(mixed, torch.stack([new[0], old[1]]))
    assert (old != new).any(1).all()
    for mask in ([0, 1], [True]):
        with pytest.raises(ValueError, match="one boolean for each of the 2 episodes"):
            last_decision(lambda agent, mask=mask: agent.reset(mask))


def test_a_latent_of_other_weights_is_refused(weights):
    with pytest.raises(ValueError, match=r"shapes \[1, 200\] and \[1, 30\].*\[N, 16\]"):
        planet.load(weights).imagine((torch.zeros(1, 200), torch.zeros(1, 30)), torch.zeros(1, 1))


def test_state_observations_and_a_smaller_embedding(tmp_path):
    torch.save(kaixhin_checkpoint(embedding=20, observations=5), tmp_path / "state.pth")
    torch.save(kaixhin_checkpoint(embedding=20), tmp_path / "pixels.pth")
    for name, observation in (("state", np.ones((2, 5))), ("pixels", frames(2, 64, 64))):
        world = planet.load(tmp_path / f"{name}.pth")
        assert world.spec.embedding_size == 20
        assert world.observe(world.initial(2), None, observation).state.shape == (2, 4)


@pytest.mark.parametrize(
    ("action", "frame", "message"),
    [
        (np.zeros((1, 6)), frames(1, 64, 64), r"\[1, 6\].*\[1, 1\]"),
        (None, frames(1, 64, 64) / 255, "float64.*expected uint8"),
        (None, frames(1, 64, 64).transpose(0, 3, 1, 2), r"\[1, 3, 64, 64\]"),
        (None, frames(2, 64, 64), r"\[1, H, W, 3\]"),
    ],
)
def test_bad_observations(weights, action, frame, message):
    world = planet.load(weights)
    with pytest.raises(ValueError, match=message):
        world.observe(world.initial(1), action, frame)
