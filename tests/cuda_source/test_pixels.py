"""A whole decision from a real frame, with every call of every kernel held to torch."""

import pytest
from harness import planner_on

import planet
from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.envs import DMCEnv

pytestmark = pytest.mark.filterwarnings("error:could not")


@pytest.mark.parametrize(
    ("source", "budget"),
    [
        ("shipped", 1200),
        ("third-party", 1200),
        pytest.param("third-party", 12_000, marks=pytest.mark.long),
    ],
)
def test_a_decision_on_the_cheetah_agrees_with_torch(source, budget, device, request):
    folder = request.getfixturevalue("shared") / "weights" if source == "third-party" else None
    world = planet.load(folder / "cheetah-run" if folder else "cheetah-run", device, seed=0)
    with DMCEnv("cheetah-run", render_size=world.spec.render_size) as env:
        root = world.observe(None, None, env.reset(seed=0)[0][None])
    config = CMCGSConfig(budget=budget, expansion_threshold=max(16, budget // 240), max_nodes=10)
    planner = planner_on(world, CMCGS, config)
    checker = planner._runtime().checker
    checker.thorough = True
    plan = planner.plan(root)

    assert plan.graph.num_nodes.max() > 1
    assert {x.partition(",")[0] for x in planner.kernels.values()} == {"CUDA C++", "as the rollout"}
    assert checker.checks["rollout"] == checker.checks["backup"] == checker.checks["refit"] >= 10
    errors = dict(checker.errors)
    assert 0 < errors.pop("rollout") < 5e-3  # fp16 against float32
    assert errors.keys() == {"backup", "widening", "refit", "deepening"}
    assert max(errors.values()) < 1e-5
