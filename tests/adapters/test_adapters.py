"""Each adapter inside the real host."""

import inspect
import runpy
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import torch
from fakes import ROOT

pytest.importorskip("pytorch_mppi")
pytest.importorskip("torchrl")

from pytorch_mppi import MPPI
from tensordict import NonTensorStack, TensorDict
from tensordict.nn import TensorDictModule
from torchrl import collectors
from torchrl.data import Bounded, Composite, Unbounded
from torchrl.envs import InitTracker, ModelBasedEnvBase, PendulumEnv, SerialEnv, StepCounter

from cmcgs_torch import CMCGSConfig
from cmcgs_torch.adapters.pytorch_mppi import Controller
from cmcgs_torch.adapters.stable_worldmodel import Solver, _latent_step, _latent_value
from cmcgs_torch.adapters.torchrl import CMCGSPlanner

HOSTS = runpy.run_path(str(ROOT / "scripts/hosts.py"))
SMALL = CMCGSConfig(budget=800)


def test_no_host_is_imported_before_it_is_used():
    code = """
import sys
from cmcgs_torch import *
import cmcgs_torch.adapters.pytorch_mppi, cmcgs_torch.adapters.stable_worldmodel
assert not {"torchrl", "tensordict", "pytorch_mppi", "stable_worldmodel"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS["HOSTS"])
def test_each_swings_its_hosts_pendulum_up(host, swm):
    ours, theirs = (HOSTS["play"](host, x, 60, 0) for x in (True, False))
    assert ours > max(-300, 1.3 * theirs - 20)  # hanging costs 590


class Cliff(ModelBasedEnvBase):
    """Further right pays more, and beyond 1 the episode ends."""

    def __init__(self, batch=()):
        def step(x, action):
            x = x + action.flatten(-2).sum(-1, keepdim=True)
            return x, 2 + x.clamp(max=1.5), x > 1, x > 1

        keys = ["x", "reward", "done", "terminated"]
        super().__init__(TensorDictModule(step, ["x", "action"], keys), batch_size=list(batch))
        self.observation_spec = Composite(x=Unbounded((*batch, 1)), shape=batch)
        self.state_spec = self.observation_spec.clone()
        self.action_spec = Bounded(-0.2, 0.3, (*batch, 2, 1))
        self.reward_spec = Unbounded((*batch, 1))

    def _reset(self, tensordict=None):
        return self.observation_spec.zero()


@pytest.mark.parametrize(("own", "given"), [((), ()), ((), (3,)), ((), (2, 3)), ((3,), (3,))])
def test_torchrl_takes_any_batch_and_heeds_done(own, given):
    planner = CMCGSPlanner(Cliff(own), config=CMCGSConfig(budget=3000), seed=0)
    x = torch.linspace(0.9, -3, int(np.prod(given))).view(*given, 1)
    action = planner(TensorDict({"x": x}, given))["action"]
    assert action.shape == (*given, 2, 1)
    moved = (x + action.sum(-2)).flatten()
    assert moved[0] <= 1
    assert not given or moved[-1] > -2.6


def test_torchrl_rolls_out_a_model_based_environment():
    env = Cliff()
    rollout = env.rollout(4, CMCGSPlanner(env, config=SMALL, seed=0))
    assert rollout["action"].shape == (4, 2, 1)
    assert 0 < rollout["next", "x"].max() <= 1


def test_torchrl_collects_and_restarts_the_warm_start_with_each_episode(monkeypatch):
    env = SerialEnv(2, PendulumEnv).append_transform(StepCounter(3)).append_transform(InitTracker())
    planner, masks = CMCGSPlanner(PendulumEnv(), config=CMCGSConfig.fast(budget=100), seed=0), []
    monkeypatch.setattr(type(planner.search), "reset", lambda _, mask: masks.append(mask))
    kind = getattr(collectors, "Collector", None) or collectors.SyncDataCollector
    collector = kind(env, planner, frames_per_batch=8, total_frames=8)
    masks.clear()
    [batch] = collector
    collector.shutdown()
    assert batch["action"].shape == (2, 4, 1)
    assert 0 < batch["action"].abs().max() <= 2
    assert [mask is None or mask.all() for mask in masks[-4:]] == [True, False, False, True]


def move(x, u):
    return x + 0.1 * u


def distance(x, u):
    return x.square().sum(-1)


def controller(kind=Controller, **changes):
    given = {"dynamics": move, "running_cost": distance, "nx": 2, "noise_sigma": torch.eye(2)}
    return kind(**given | {"num_samples": 150, "horizon": 8, "u_max": torch.ones(2)} | changes)


def test_mppi_has_its_hosts_arguments_and_defaults():
    ours, theirs = (inspect.signature(kind).parameters.values() for kind in (Controller, MPPI))
    assert [(x.name, x.default) for x in ours][: len(theirs)] == [
        (x.name, x.default) for x in theirs
    ]


def last_state(states, actions):
    assert states.shape[2:] == actions.shape[2:] == (8, 2)
    torch.testing.assert_close(states.diff(dim=2), 0.1 * actions[:, :, 1:])
    return 10 * distance(states[..., -1, :], None)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"noise_sigma": torch.tensor([[4.0, 0], [0, 0.3]]).double(), "u_max": None},
        {"u_scale": -2, "u_per_command": 3, "lambda_": 0.01},
        {"u_min": torch.tensor(-0.7), "u_max": None, "U_init": torch.zeros(8, 2)},
        {"running_cost": lambda x, u: 0 * u[:, :1], "terminal_state_cost": last_state},
        {"rollout_samples": 3, "terminal_state_cost": last_state},
        {
            "step_dependent_dynamics": True,
            "dynamics": lambda x, u, t: move(x, u),
            "running_cost": lambda x, u, t: [1, 1, 1, 1, 1, 0, 0, 0][t] * distance(x, u),
        },
    ],
    ids=lambda changes: "-".join(changes),
)
def test_mppi_steers_home_with_commands_like_its_hosts(changes):
    torch.manual_seed(0)
    ours, x = controller(**changes), np.array([1.0, -1.0])
    theirs = controller(MPPI, **changes).command(x)
    for _ in range(20):
        u = ours.command(x)
        assert (u.shape, u.dtype) == (theirs.shape, theirs.dtype)
        x = move(x, changes.get("u_scale", 1) * u.view(-1, 2)[0].numpy())
    assert np.linalg.norm(x) < 0.3
    assert "noise_sigma" in changes or ours.get_action_sequence().abs().max() <= 1


def test_mppi_spends_its_hosts_steps_and_forgets_on_reset():
    rows = []
    planner = controller(dynamics=lambda x, u: rows.append(len(x)) or move(x, u), seed=0)
    first = planner.command([0.1, 0.1])
    assert 0.9 * 1200 <= sum(rows) <= 1200
    planner.search.seed(0)
    assert not torch.equal(planner.command([0.1, 0.1], shift_nominal_trajectory=False), first)
    planner.reset()
    planner.search.seed(0)
    assert torch.equal(planner.command([0.1, 0.1]), first)
    assert torch.equal(controller(lambda_=1e-3, seed=0).command([0.1, 0.1]), first)
    with pytest.raises(ValueError, match=r"state has shape \[150, 2\]"):
        planner.command(torch.zeros(150, 2))


@pytest.mark.parametrize(
    "changes",
    [
        {"noise_sigma": torch.tensor([[1, 0.5], [0.5, 1]])},
        {"noise_mu": torch.ones(2)},
        {"u_init": torch.ones(2)},
        {"rollout_var_cost": 1},
        {"sample_null_action": True},
        {"specific_action_sampler": object()},
        {"noise_abs_cost": True},
        {"u_per_command": 9},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_mppi_refuses_by_name_what_it_cannot_honour(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        controller(**changes)


def configured(swm, model, block=1, **options):
    solver = Solver(model, num_samples=60, n_steps=6, topk=10, **options)
    space = gymnasium.spaces.Box(-1, 1, (3, 2))
    solver.configure(action_space=space, n_envs=3, config=swm.PlanConfig(4, 2, action_block=block))
    assert isinstance(solver, swm.solver.Solver)
    return solver


@pytest.mark.parametrize(("batch_size", "block"), [(1, 1), (2, 2)])
def test_worldmodel_scores_whole_sequences_for_each_environment(swm, batch_size, block):
    class Reach:
        sequences = 0

        def get_cost(self, info, candidates):
            self.sequences += candidates[..., 0, 0].numel()
            assert info["name"].shape == candidates.shape[:2]
            return (candidates - info["goal"][..., None, None]).square().sum((2, 3))

    model, goals = Reach(), torch.tensor([0.5, -0.5, 3.0])
    solver = configured(swm, model, block, batch_size=batch_size, bounded=True)
    found = solver(
        {"goal": goals.double(), "name": np.array([*"abc"])}, torch.zeros(3, 2, 2 * block)
    )
    assert not solver.stepwise
    assert found["actions"].shape == (3, 4, 2 * block)
    assert (found["actions"] - goals.clamp(max=1)[:, None, None]).abs().mean() < 0.15
    assert 0.8 < model.sequences / (3 * 60 * 6) <= 1
    assert len(found["costs"]) == 3
    with pytest.raises(ValueError, match="callbacks"):
        Solver(model, callbacks=[print])


class Dotted(dict):
    __getattr__ = dict.__getitem__


def test_worldmodel_steps_td_mpc2_to_the_cost_that_it_gives_itself(swm):
    from stable_worldmodel.wm.tdmpc2 import TDMPC2

    sizes = {"enc_dim": 8, "mlp_dim": 8, "num_bins": 5, "num_q": 3, "simnorm_dim": 4}
    wm = Dotted(encoding={"state": 8}, tau=0.01, vmin=-2, vmax=2, discount=0.9, **sizes)
    torch.manual_seed(0)
    model = (
        TDMPC2(Dotted(wm=wm, action_dim=2, extra_dims={"state": 3})).eval().requires_grad_(False)
    )
    for weight in model.parameters():
        weight.normal_(0, 0.5)
    info, solver = {"state": torch.randn(3, 3)}, configured(swm, model, batch_size=3)
    actions = solver.solve(info)["actions"]

    z, total = model.encode(info), 0
    for time, action in enumerate(actions.unbind(1)):
        z, reward = _latent_step(model, z, action)
        total += 0.9**time * reward
    cost = model.get_cost(info, actions[:, None])
    torch.testing.assert_close(-cost, total + 0.9**4 * _latent_value(model, z))
    assert solver.stepwise
    assert (
        cost[:, 0] < model.get_cost(info, 2 * torch.rand(3, 200, 4, 2) - 1).quantile(0.1, 1)
    ).all()
    assert solver.solve({"state": info["state"][:, None]})["actions"].shape == (3, 4, 2)


class Signpost(PendulumEnv):
    """It pays for torque to the side that its label names, and then swaps the label."""

    def _step(self, td):
        sides = td.get("side").tolist()
        after = PendulumEnv._step(td)
        after["reward"] = torch.tensor([[(x == "right") - 0.5] for x in sides]) * td["action"]
        after["side"] = NonTensorStack(*("left" if x == "right" else "right" for x in sides))
        return after


def test_torchrl_gives_each_row_its_own_entries_that_are_no_tensors():
    def features(rows):
        seen.update(rows.get("side").tolist())
        return rows["th"][:, None]

    env, seen = Signpost(), set()
    roots = torch.stack([env.reset() for _ in range(2)])
    roots["side"] = NonTensorStack("left", "right")
    config = CMCGSConfig(budget=600, max_depth=3, rollout_length=0)
    action = CMCGSPlanner(env, config=config, seed=0, features=features)(roots)["action"]
    assert (action[:, 0].sign().tolist(), seen) == ([-1, 1], {"left", "right"})


def test_mppi_follows_what_is_set_between_commands_or_refuses_it():
    def cost(x, u):
        return x[:, 0] ** 2

    control = Controller(lambda x, u: x + 0.1 * u, cost, 1, torch.eye(1), u_max=1.0, seed=0)
    assert control.command([-5.0]) > 0.5
    control.u_max = torch.tensor([0.2])
    assert 0 < control.command([-5.0]) <= 0.2
    control.u_max -= 0.15
    assert control.command([-5.0]) <= 0.0501
    control.running_cost = lambda x, u: x[:, 0]
    assert [control.command([-5.0]) for _ in range(3)][-1] < -0.3
    with pytest.raises(ValueError, match="noise_sigma cannot change"):
        control.noise_sigma = 2 * torch.eye(1)
