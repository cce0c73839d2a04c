"""NVRTC compiles every variant for every card, and no serial loop exceeds its budget."""

import pytest
from harness import SHARED_KB, contests_of, planner_on

import planet
from cmcgs_jit.cuda.program import Program
from cmcgs_torch import CEM, CMCGS, MPPI, CEMConfig, CMCGSConfig, MPPIConfig
from planet.networks import Networks

pytest.importorskip("triton", reason="its disassembler reads the code")
driver = pytest.importorskip("cmcgs_jit.cuda.driver")

from machine_code import read  # noqa: E402

MOST_BARRIERS, MOST_INSTRUCTIONS = 5, 2000
SHIPPED, THIRD_PARTY = {"head_size": 96}, {"reward_size": 300, "reward_depth": 4}
ALL = ("rollout", "backup", "widening", "refit", "deepening")
PLANNERS = {  # the model's sizes, the planner, and the kernels that are particular to the two
    "the paper's": (THIRD_PARTY, CMCGS, CMCGSConfig(), False, ALL),
    "auto with a policy": (
        SHIPPED,
        CMCGS,
        CMCGSConfig.auto(),
        True,
        ("rollout", "refit", "learning"),
    ),
    "cem": (THIRD_PARTY, CEM, CEMConfig(), False, ("rollout",)),
    "auto": (SHIPPED, CMCGS, CMCGSConfig.auto(budget=120_000), False, ("rollout", "refit")),
    "greedy": (SHIPPED, CMCGS, CMCGSConfig(epsilon=0.5, buffer_size=800), True, ALL),
    "mppi with a policy": (SHIPPED, MPPI, MPPIConfig(), True, ("rollout",)),
}
CASES = [pytest.param(x, marks=[pytest.mark.long] * (i > 2)) for i, x in enumerate(PLANNERS)]


def programs(generation, sizes, kind, config, guided, names):
    spec = planet.Spec(**{"action_size": 6, **sizes}, observation_size=1, embedding_size=1)
    world = planet.World(Networks(spec), precision="fp16")
    contests = contests_of(planner_on(world, kind, config, guided), world.initial(1), generation)
    assert all(contests[name].limit is None for name in names)
    return {
        (name, x.name): x.program for name in names for x in contests[name].variants if x.program
    }


@pytest.mark.parametrize("generation", SHARED_KB)
@pytest.mark.parametrize("planner", CASES)
def test_every_loop_keeps_its_budget(planner, generation, emulated):
    for variant, program in programs(generation, *PLANNERS[planner]).items():
        for name, kernel in read(driver.build(program, generation)).items():
            assert generation < 80 or not kernel.spilled_bytes, (variant, name)
            assert kernel.shared_bytes <= SHARED_KB[generation] << 10, (variant, name)
            assert kernel.loops, (variant, name)
            for loop in kernel.loops:
                assert loop.total() <= MOST_INSTRUCTIONS, (variant, name)
                assert loop["BAR"] <= MOST_BARRIERS, (variant, name)
                assert not any(loop[x] for x in ("MEMBAR", "DFMA", "DADD", "DMUL")), (variant, name)
            if name == "roll_out":  # so the longest loop is the step, with all 91 wide fragments
                assert max(loop["HMMA"] for loop in kernel.loops) > 91


@pytest.mark.parametrize("generation", [75, pytest.param(86, marks=pytest.mark.long)])
def test_the_largest_sizes_fit_the_smallest_cards(generation, emulated):
    sizes = {"belief_size": 256, "state_size": 32, "hidden_size": 256, "reward_size": 512}
    sizes |= {"action_size": 16, "head_size": 128}
    wide = CMCGSConfig(buffer_size=1024, expansion_threshold=64, epsilon=0.5)
    crowded = CMCGSConfig(buffer_size=2048, expansion_threshold=32)
    found = [
        *programs(generation, sizes, CMCGS, wide, True, ("rollout", "widening")).values(),
        *programs(generation, sizes, CEM, CEMConfig(), False, ("rollout",)).values(),
        *programs(generation, sizes, CMCGS, crowded, False, ("refit",)).values(),
    ]
    for program in found:
        for kernel in read(driver.build(program, generation)).values():
            assert kernel.shared_bytes <= SHARED_KB[generation] << 10


def test_the_reader_sees_barriers_spills_and_long_loops(tmp_path):
    (path := tmp_path / "slow.cu").write_text("""
struct Arguments { float* x; Int steps; };
KERNEL(slow, Arguments, 1024, 48) {
  float held[100];
  for (int i = 0; i < 100; i++) held[i] = given.x[i * 1024 + thread_index()];
#pragma unroll 1
  for (int step = 0; step < given.steps; step++) {
#pragma unroll
    for (int i = 0; i < 2100; i++) {
      held[i % 100] += held[(i + 1) % 100] * held[(i + 7) % 100];
      if (i % 300 == 0) BARRIER();
    }
  }
  for (int i = 0; i < 100; i++) given.x[i * 1024 + thread_index()] = held[i];
}""")
    kernel = read(driver.build(Program.of(path), 90))["slow"]
    longest = max(kernel.loops, key=lambda loop: loop.total())
    assert (longest["BAR"], longest["FFMA"], kernel.shared_bytes) == (7, 2100, 48)
    assert kernel.spilled_bytes > 0


def test_a_compiler_error_comes_first_in_the_message(tmp_path):
    (path := tmp_path / "wrong.cu").write_text("DEVICE void f() { int unused; nonsense(); }")
    with pytest.raises(RuntimeError, match=r'^wrong.cu\(1\): error: identifier "nonsense"'):
        driver.build(Program.of(path), 90)
