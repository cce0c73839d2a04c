"""The emulation notices a missing barrier, so its other tests say something about them."""

import multiprocessing
import re

import pytest
import torch
from gpu.test_search_kernels import networks
from harness import examined
from test_phases import listed
from test_rollout import ODD, SHORT, rollout_contest

from cmcgs_jit.cuda import emulation
from cmcgs_torch import CMCGS, CMCGSConfig

pytestmark = pytest.mark.long

LONG = {"budget": 200, "rollout_length": 8}  # so that a group's rewards take two blocks


def passes(contest, variant, line):
    """In a process of its own, since a kernel without a barrier may crash or spin."""

    def run():
        emulation.schedule = emulation.Schedule(dropped=line)
        examined(contest, variant, torch.device("cpu"))

    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    child.join(30)
    child.kill()
    child.join()
    return child.exitcode == 0


@pytest.mark.parametrize("name", ["rollout", "backup", "widening", "refit"])
def test_each_barrier_is_needed(name, emulated):
    if name == "rollout":
        plain, config = networks(**ODD | {"hidden_size": 150}), CMCGSConfig(**SHORT | LONG)
        contest = rollout_contest(plain, emulated, CMCGS, config, guided=True, generation=80)
    else:
        soft = {"bandit": "softmax", "feedback": True, "warm_start": True}
        sizes = {"num_trajectories": 1100, "buffer_size": 150, "expansion_threshold": 30}
        contest = listed(emulated, 30, 2, **sizes, **soft)[name]
    variant = contest.variants[0]
    examined(contest, variant, emulated)
    assert passes(contest, variant, 0)
    barriers = [
        (path.name, number, line)
        for path in variant.program.files
        for number, line in enumerate(path.read_text("utf-8").splitlines(), 1)
        if re.match(r"[^#]*(BARRIER(_OR)?|GATHER)\(", line) and "CLUSTER > 1" not in line
    ]
    assert len(barriers) > 4
    assert [x for x in barriers if passes(contest, variant, x[1])] == []
