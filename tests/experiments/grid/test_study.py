"""Study files, and running them here and through submitit."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch
from fakes import ROOT

from cmcgs_torch.envs import gl
from cmcgs_torch.experiments.grid.devices import worker_devices
from cmcgs_torch.experiments.grid.source import Machine
from cmcgs_torch.experiments.grid.study import read

MINIMAL = 'tasks = ["toy"]\nplanners = ["cmcgs", "cem"]\nepisodes = 4\n'
STUDIES = ROOT / "studies"


def study(text, name="study.toml"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def results(folder):
    path = Path(folder, "episodes.jsonl")
    records = map(json.loads, path.read_bytes().split(b"\n")[:-1] if path.exists() else [])
    return sorted(
        (r["planner"], r.get("variant", ""), r["budget"], r["seed"], r["return"]) for r in records
    )


def test_a_dry_run_lists_the_grid_and_writes_nothing(cli):
    text = """tasks = ["toy", "2d-navigation-boxes"]
        planners = ["cmcgs", "cem"]
        budgets = [500, 1000]
        batch = 2
        variants = [{}, {name = "short", planner = "cem", horizon = 3}]
        [episodes]
        "2d-*" = 1
        "*" = 3
        [config]
        max_nodes = [1, "none"]
        discount = 0.9
    """
    status, out, _ = cli("run --dry-run", study(text))
    arms = ["cmcgs/{}/max_nodes=1", "cmcgs/{}/max_nodes=none", "cem/{}", "cem/{}/short"]
    jobs = [("toy", "seeds 0 to 1"), ("toy", "seed 2"), ("2d-navigation-boxes", "seed 0")]
    expected = [f"{t}/{a.format(b)}, {s}" for t, s in jobs for a in arms for b in (500, 1000)]
    assert (status, sorted(out.splitlines()[:-1])) == (0, sorted(expected))
    assert os.listdir() == ["study.toml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(encoding, newline, tmp_path):
    text = MINIMAL + 'variants = [{name = "größer"}]  # é\n'
    (tmp_path / "typed.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read(tmp_path / "typed.toml") == read(Path(study(text, tmp_path / "clean.toml")))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("budgest = 100", "unknown key 'budgest'; did you mean budgets?"),
        ("budgets = 12.000", "if that means 12000, write it so"),
        ("budgets = '100,200'", "one number or several"),
        ("budgets = 12k", "need straight quotes"),
        ("Episodes = 2", "episodes is given twice"),
        ("reference = 'mppi'", "did not run; choose from cmcgs, cem"),
        ("max_nodes = 1", "write max_nodes under [config]"),
        ("[config]\nmax_noeds = 1", "did you mean max_nodes?"),
        ("[config]\nseed = 1", "write seed above the first [table]"),
        ("[config]\nepsilon = [0.5, 2]", "epsilon is 2; expected a number from 0 to 1"),
        ("[config]\nucb_weight = 1", "a setting of mcts-pw and mcts-abs only"),
        ("[slurm]\npartiton = 'a'", "did you mean partition?"),
        ("budgets = []", "empty list"),
        ("budgets = [3]", "cmcgs on toy: budget is 3"),
        ("seed = 1.5", "seed is 1.5; expected an integer"),
        ("seed =\u00a01\n", r"'seed =\xa01'"),
        ("seed = \n", "line 4"),
        ("variants = [{name = 'a', epsilon = 0}, {name = 'a', epsilon = 1}]", "two variants"),
        (
            "[config]\n"
            + "".join(f"{k} = {list(range(2, 202))}\n" for k in ("alpha", "beta", "num_top")),
            "16,000,000 combinations, and the limit is 20,000",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_before_any_work(line, message, refused):
    assert message in refused("run", study(MINIMAL + line))
    assert not Path("runs").exists()


@pytest.mark.parametrize("path", sorted(STUDIES.glob("*/*.toml")), ids=lambda path: path.name)
def test_the_recipes_are_valid(path, cli):
    if (checkpoint := read(path).checkpoint) and not Path(checkpoint).exists():
        pytest.skip("its third-party weights are not here")
    ensemble = runpy.run_path(str(ROOT / "examples/ensemble.py"))["Ensemble"]()
    torch.save(ensemble.state_dict(), "ensemble.pt")
    status, out, _ = cli("run --dry-run", path)
    assert (status, len(out.splitlines()) > 1) == (0, True)


def test_one_worker_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    devices = [worker_devices(Machine(d), None) for d in ("cuda", "cuda:1")]
    assert devices == [["cuda:0", "cuda:1", "cuda:2"], ["cuda:1"]]


@pytest.mark.slow
def test_a_failed_job_stops_no_other_and_a_rerun_does_only_what_is_missing(cli, refused):
    text = 'tasks = "toy"\nplanners = "cmcgs"\nepisodes = 1\nworkers = 1\n[config]\nbuffer_size = '
    status, out, error = cli("run", study(text + "[10_000_000_000, 50]"))
    assert (status, len(results("runs/study"))) == (1, 1)
    assert "buffer_size=50" in out
    assert "buffer_size=10000000000, seed 0 failed: this request needs" in error
    assert "Traceback" in Path(error.split("its log: ")[1].splitlines()[0]).read_text()

    status, _, error = cli("run", study(text + "[50, 60]"))
    assert (status, len(results("runs/study"))) == (0, 2)
    assert "1 of 2 jobs" in error
    assert "epsilon for toy/cmcgs/12000" in refused("run", study(text + "[50, 60]\nepsilon = 0.1"))
    assert "belongs to cmcgs run" in refused("eval toy --out runs/study")


ON_SLURM = pytest.param(
    "[slurm]\narray_parallelism = 2",
    marks=pytest.mark.skipif(
        not os.environ.get("CMCGS_TEST_SLURM"), reason="make test-slurm runs it"
    ),
)


@pytest.mark.parametrize(
    "table",
    [pytest.param("", marks=pytest.mark.long), '[slurm]\ncluster = "local"', ON_SLURM],
    ids=["local", "submitit", "slurm"],
)
@pytest.mark.slow
def test_a_study_killed_halfway_resumes_to_the_same_results(table, cli, request):
    # The quick job is stored while the slow ones still run.
    text = 'tasks = "2d-navigation-boxes"\nplanners = ["random", "voot"]\nepisodes = 3\nbatch = 3\n'
    text += "budgets = [30, 300]\nmax_decisions = 5\nworkers = 2\n"
    command = [sys.executable, "-m", "cmcgs_torch", "run", study(text + table), "--out", "out"]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    while not results("out"):
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert len(results("out")) < 12

    assert cli("run study.toml --out out")[0] == 0
    request.getfixturevalue("in_this_process")
    assert cli("run", study(text), "--out", "whole")[0] == 0
    assert results("out") == results("whole")
    assert len({result[-1] for result in results("out")}) > 6
    if table:  # it waited for the jobs that outlived the kill, and submitted none again
        assert len(list(Path("out/jobs/submitit").glob("*_submitted.pkl"))) == 4


@ON_SLURM.marks[0]
def test_slurm_requeues_a_pre_empted_job_and_a_cancelled_one_is_reported(cli):
    def running():
        command = ["squeue", "--noheader", "--array", "--states=RUNNING", "--format=%i"]
        return subprocess.check_output(command, text=True).split()

    text = 'tasks = "2d-navigation-circles"\nplanners = "voot"\nepisodes = 2\nbatch = 1\n'
    text += "budgets = 6000\n"
    command = [sys.executable, "-m", "cmcgs_torch", "run", study(text + "[slurm]"), "--out", "out"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    while len(running()) < 2:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.2)
    time.sleep(6)
    first, second = sorted(running())
    subprocess.run(["scancel", "--signal=USR2", first], check=True)  # Slurm's notice to a job
    subprocess.run(["scancel", second], check=True)
    while not results("out") and process.poll() is None:
        # Slurm holds a requeued job back for two minutes.
        subprocess.run(
            ["scontrol", "update", f"jobid={first}", "starttime=now"], capture_output=True
        )
        time.sleep(1)
    error = process.communicate()[1]
    assert (process.returncode, len(results("out"))) == (1, 1)
    assert "seed 1 failed" in error
    assert "Requeued job" in Path(f"out/jobs/submitit/{first}_0_log.out").read_text()
    assert cli("run study.toml --out out")[0] == cli("run", study(text), "--out", "whole")[0] == 0
    assert results("out") == results("whole")


def test_a_job_finds_its_own_back_end_and_its_result_may_show_late(cli, monkeypatch):
    seen, asked = [], []

    def submit(task, *arguments):
        seen.append(dict(os.environ))
        asked.append(lambda: task(*(x[0] for x in arguments)))
        return [mock.Mock(job_id="1")]

    def alive(queue, ids):
        """The job has gone at once, and its file shows two looks later."""
        asked.extend([None] * bool(asked))
        if len(asked) == 4:
            asked[0]()
        return set()

    gl.choose_backend()
    monkeypatch.setenv("PYOPENGL_PLATFORM", "egl")
    monkeypatch.setattr(gl, "_USERS", dict.fromkeys(gl._USERS))
    monkeypatch.setattr("submitit.LocalExecutor.map_array", lambda _, *given: submit(*given))
    monkeypatch.setattr("cmcgs_torch.experiments.play.slurm._Queue.alive", alive)
    monkeypatch.setattr("cmcgs_torch.experiments.play.slurm._GRACE_SECONDS", 60)
    text = 'tasks = "toy"\nplanners = "cem"\nepisodes = 1\n[slurm]\ncluster = "local"'
    assert cli("run", study(text))[0] == 0
    assert not {"MUJOCO_GL", "PYOPENGL_PLATFORM", "CMCGS_GL_CHECKED"} & set(seen[0])
    assert os.environ["MUJOCO_GL"]


@pytest.mark.skipif(bool(shutil.which("sbatch")), reason="this machine has Slurm")
def test_without_slurm_it_says_so(cli):
    status, _, error = cli("run", study(MINIMAL + "[slurm]"))
    assert (status, "no sbatch here" in error) == (1, True)


def test_a_folder_whose_name_slurm_would_expand_is_refused(cli):
    status, _, error = cli("run --out run%j", study(MINIMAL + '[slurm]\ncluster = "local"'))
    assert (status, "reads % and line ends" in error) == (1, True)
