"""The child process that tries kernels, with real ones that hang, crash and give wrong numbers."""

import subprocess
import sys
from pathlib import Path
from unittest import mock

import doubling
import psutil
import pytest
import torch
from fakes import drift

from cmcgs_jit import cache_folder, gpu
from cmcgs_jit.cuda import emulation
from cmcgs_jit.cuda.program import Program
from cmcgs_torch import CMCGS, CMCGSConfig
from cmcgs_torch.core.runtime import checker, examiner, trial
from cmcgs_torch.core.runtime.contest import OUT_OF_TIME, Contest
from cmcgs_torch.search.kernels.cuda import contests

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def cache(emulated, tmp_path, monkeypatch):
    """One without trials, which keeps what g++ has compiled."""
    (compiled := cache_folder() / "emulated").mkdir(parents=True, exist_ok=True)
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/emulated").symlink_to(compiled)
    monkeypatch.setenv("CMCGS_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(trial, "_known", {})
    return tmp_path / "cache/trials"


@pytest.fixture
def child(monkeypatch):
    """Stands for the child, where only the parent is tested. Every variant passes."""
    made = mock.Mock(side_effect=lambda entries, *_: [1.0] * len(entries))
    monkeypatch.setattr(examiner, "in_a_child", made)
    return made


def verdict_of(contest):
    """As a new process would find it."""
    trial._known.clear()
    return trial.judge([contest], CPU)[contest.name]


def test_only_the_fastest_that_passed_is_chosen_and_none_runs_here(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(examiner.PATIENCE, "emulated", 4.0)
    monkeypatch.setattr(emulation, "launch", here := mock.Mock())
    names = ("hangs", "slow", "crashes", "wrong", "misspelt", "deadlocks", "right")
    contest = doubling.contest(*names, log=tmp_path / "log")
    verdict = verdict_of(contest)
    assert verdict.variant.name == "right"
    hung, crashed, wrong, misspelt, deadlocked = verdict.faults
    assert (hung, crashed) == ("hangs hung", "crashes crashed with status -11")
    assert wrong.startswith("wrong disagreed: its result differs from plain torch's, in 1 values")
    assert misspelt.startswith("misspelt did not compile") and "it is misspelt" in misspelt
    assert deadlocked == "deadlocks failed: twice has a deadlock"
    assert not here.called
    assert "tried 7 of 7, the doubling in right" in capsys.readouterr().err

    tried, processes = zip(
        *map(str.split, (tmp_path / "log").read_text().splitlines()), strict=True
    )
    assert tried == names
    assert len({*processes}) == 3
    assert not any(psutil.pid_exists(int(x)) for x in processes)
    assert verdict_of(contest) == verdict  # from the cache
    assert len((tmp_path / "log").read_text().splitlines()) == len(names)
    assert not capsys.readouterr().err


def test_a_trial_ends_on_time_and_blames_no_variant(monkeypatch, cache):
    monkeypatch.setattr(trial, "SECONDS", 6)
    verdict = verdict_of(doubling.contest("hangs", "right"))
    assert (verdict.variant, verdict.faults) == (None, ("the trial ran out of time",))
    assert not list(cache.glob("*.json"))
    assert not [x for x in psutil.Process().children() if "examiner" in " ".join(x.cmdline())]


@pytest.mark.parametrize("python", ["missing", "without the case"])
def test_a_child_that_cannot_run_is_no_verdict_on_the_kernel(python, monkeypatch, cache):
    contest = doubling.contest("right")
    if python == "missing":
        monkeypatch.setattr(sys, "executable", "no-such-python")
    else:
        contest = contest._replace(case=("no_such_module:case", *contest.case[1:]))
    verdict = verdict_of(contest)
    assert verdict.variant is None
    assert "could not" in verdict.reason and "no" in verdict.reason and "such" in verdict.reason
    assert not list(cache.glob("*.json"))


@pytest.mark.parametrize(
    ("cause", "runs"), [("the trial could not run: busy", gpu.TRITON), (OUT_OF_TIME, None)]
)
def test_triton_runs_untried_only_where_no_child_can_use_the_card(cause, runs, child):
    contest = doubling.contest("right")
    child.side_effect = examiner.Interrupted(cause)
    verdict = verdict_of(contest._replace(variants=[*contest.variants, gpu.TRITON]))
    assert verdict == (runs, cause, (cause,))


def test_workers_that_start_together_share_one_trial(tmp_path):
    code = f"""
import doubling, torch
from cmcgs_torch.core.runtime import trial
contest = doubling.contest("wrong", "right", log={str(tmp_path / "log")!r})
print(trial.judge([contest], torch.device("cpu"))["doubling"])"""
    options = {"cwd": Path(__file__).parent, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(2)]
    assert [worker.communicate()[0] for worker in workers] == ["right\n"] * 2
    assert len((tmp_path / "log").read_text().splitlines()) == 2


@pytest.mark.parametrize("damage", [b"", b'{"right": 0.0', b"\xff\x00", b"[1]", b'{"right": null}'])
def test_a_damaged_cache_is_tried_anew(damage, cache, child):
    verdict_of(contest := doubling.contest("right"))
    [path] = cache.glob("*.json")
    path.write_bytes(damage)
    assert verdict_of(contest).variant == verdict_of(contest).variant == contest.variants[0]
    assert child.call_count == 2


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path, monkeypatch, child):
    (tmp_path / "file").touch()  # a folder's permissions would not stop root
    monkeypatch.setenv("CMCGS_CACHE_DIR", str(tmp_path / "file/cache"))
    contest = doubling.contest("right")
    for _ in range(2):
        assert trial.judge([contest], CPU)["doubling"].variant == contest.variants[0]
    assert child.call_count == 1
    assert emulation.build.__wrapped__(contest.variants[0].program).twice


def test_a_verdict_holds_for_one_card_driver_source_and_shape(tmp_path, monkeypatch, child):
    def is_tried(contest):
        child.reset_mock()
        verdict_of(contest)
        return child.called

    assert is_tried(doubling.contest("right", count=20))
    assert not is_tried(doubling.contest("right", count=30))
    contest = doubling.contest("right", count=40)
    assert is_tried(contest)
    (tmp_path / "more.cu").write_text("// an edit")
    edited = contest.variants[0].program + Program.of(tmp_path / "more.cu")
    assert is_tried(contest._replace(variants=[gpu.Variant("right", edited)]))
    monkeypatch.setattr(gpu, "card", lambda _: gpu.Card(80, 108, 163 << 10))
    assert is_tried(contest)
    monkeypatch.setattr(gpu, "toolchain", lambda x, real=gpu.toolchain: [*real(x), "a new driver"])
    assert is_tried(contest)
    assert not is_tried(contest)


def test_each_fallback_is_tried_before_any_second_variant_and_may_win(child):
    def with_triton(name, *names):
        contest = doubling.contest(*names)
        return contest._replace(name=name, variants=[*contest.variants, gpu.TRITON])

    child.side_effect = lambda entries, *_: [2.0, 1.0, 1.5, 1.5, 3.0]
    verdicts = trial.judge([with_triton("a", "right", "slow"), with_triton("b", "right")], CPU)
    order = [f"{contest.name} {variant.name}" for contest, variant in child.call_args[0][0]]
    assert order == ["a right", "b right", "a Triton", "b Triton", "a slow"]
    assert [*map(str, verdicts.values())] == ["Triton: it was faster than CUDA C++", "right"]


def test_a_card_tries_triton_last_and_alone_where_nvrtc_is_missing(monkeypatch):
    cuda, variants = torch.device("cuda:0"), doubling.contest("right", "slow").variants
    monkeypatch.setattr(gpu, "card", lambda _: gpu.Card(90, 132, 227 << 10))
    monkeypatch.setattr(gpu, "triton_obstacle", lambda: None)
    assert Contest.of("a", cuda, variants, ()).variants == [*variants, gpu.TRITON]
    monkeypatch.setattr(gpu, "_nvrtc_obstacle", gpu._nvrtc_obstacle.__wrapped__)
    monkeypatch.setattr(gpu, "_driver", mock.Mock(side_effect=ImportError("No module 'cuda'")))
    contest = Contest.of("a", cuda, variants, ())
    assert contest.variants == [gpu.TRITON]
    assert "needs cuda-bindings" in contest.limit
    assert trial._needs_trial(contest, cuda)


def test_a_planner_says_once_what_takes_the_place_of_a_kernel_that_crashes(tmp_path, monkeypatch):
    def source(file, real=contests._source, **constants):
        program = real(file, **constants)
        if file != "deepen.cu":
            return program
        text = program.files[1].read_text().replace("worst_step[root]", "worst_step[(i64)1 << 44]")
        (tmp_path / file).write_text(text)
        return Program.of(program.files[0], tmp_path / file)

    def plans():
        sizes = {"budget": 400, "num_trajectories": 18, "buffer_size": 24, "expansion_threshold": 6}
        planner = CMCGS(drift, [-1, -1], [1, 1], config=CMCGSConfig(**sizes), seed=0)
        return planner, [planner(torch.ones(1, 2)) for _ in range(2)]

    monkeypatch.setattr(contests, "_source", source)
    with pytest.warns(
        RuntimeWarning, match="deepening runs in torch, since CUDA C.. crashed"
    ) as said:
        planner, actions = plans()
    assert len(said) == 1
    assert dict(list(planner.kernels.items())[2:]) == {
        **dict.fromkeys(("backup", "widening", "refit"), "CUDA C++"),
        "deepening": "torch: CUDA C++ crashed with status -11",
    }
    monkeypatch.setenv("CMCGS_KERNELS", "0")
    torch.testing.assert_close(actions, plans()[1], atol=1e-3, rtol=0)


def test_a_trial_counts_as_compiling(child, monkeypatch):
    def slowly(entries, *_):
        clock[0] += 100
        return [1.0] * len(entries)

    clock, child.side_effect = [0.0], slowly
    monkeypatch.setattr("cmcgs_torch.core.deadline.now", lambda: clock[0])
    monkeypatch.setattr(checker, "time", mock.Mock(perf_counter=lambda: clock[0]))
    sizes = {"budget": 400, "num_trajectories": 18, "buffer_size": 24, "expansion_threshold": 6}
    planner = CMCGS(drift, [-1, -1], [1, 1], config=CMCGSConfig(**sizes, time_limit=1))
    assert planner.plan(torch.ones(1, 2)).model_steps == 290  # all that the budget allows
    assert planner.compile_seconds == 100
