"""`cmcgs explain`."""

from pathlib import Path

import numpy as np
import pytest

from cmcgs_torch.experiments.explain import explain
from cmcgs_torch.experiments.grid.settings import Settings
from cmcgs_torch.experiments.report.explanation import draw


def test_on_true_dynamics_what_was_foreseen_happens_and_is_drawn(tmp_path):
    settings = Settings(tasks="Pendulum-v1", planners="cmcgs-fast", config={"budget": 200})
    found, path = explain(settings, 2, tmp_path / "why.png")
    assert path.read_bytes().startswith(b"\x89PNG")
    assert len(found.paid) == found.plan.sequence.shape[1] > 3
    np.testing.assert_allclose(found.foreseen.mean(1), found.paid, rtol=1e-4)
    iterations, _, actions, forecast = draw(found).axes[:4]
    best = [record.best_return.item() for record in found.plan.trace]
    assert iterations.lines[0].get_ydata().tolist() == best
    assert actions.lines[0].get_ydata().tolist() == found.plan.sequence[0, :, 0].tolist()
    assert list(forecast.lines[1].get_ydata()) == found.paid


@pytest.mark.parametrize("planner", ["cmcgs", "cem", "voot"])
def test_any_planner_is_explained_from_pixels(planner, cli, weights):
    line = f"explain cartpole-swingup --planner {planner} --budget 120 --decision 1 --checkpoint"
    status, out, _ = cli(line, weights, "--action-repeat", 8)
    [picture] = Path("runs/explain").glob("*.png")
    assert (status, str(picture) in out, "the task paid" in out) == (0, True, True)


def test_an_episode_may_end_inside_the_plan_but_not_before_the_decision(cli, refused):
    assert "For the 2 step(s)" in cli("explain toy --budget 500 --decision 3 --out why.svg")[1]
    assert "this episode's last was 4" in refused("explain toy --budget 500 --decision 5")
    assert ".png, .pdf, .svg" in refused("explain toy --out why.txt")
    assert "one planner on one task" in refused("explain toy --planner cem,cmcgs")
    assert [path.name for path in Path().glob("[!.]*")] == ["why.svg"]
