"""Programs of the last release, and the folders and weights of every release, on today's code."""

import io
import json
import runpy
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path
from pkgutil import resolve_name

import pytest
import safetensors.torch
import torch
from manual import blocks, commands, pages

import planet
from cmcgs_torch.cli import parser
from cmcgs_torch.envs import gl
from cmcgs_torch.experiments.play import matching
from cmcgs_torch.experiments.results.merge import merge

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return files_of("b94b02d", tmp_path_factory)


@pytest.fixture(scope="module")
def last(tmp_path_factory):
    return files_of("dc1fe73", tmp_path_factory)


@pytest.fixture(scope="module", params=["b94b02d", "494f10b", "dc1fe73"])
def every(request, tmp_path_factory):
    return files_of(request.param, tmp_path_factory)


def files_of(commit, tmp_path_factory):
    """A folder with that release's files."""
    folder, command = tmp_path_factory.mktemp(commit), ["git", "archive", "--format=zip", commit]
    try:
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"{commit} is not in this checkout's git history")
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


def under(release, code, *arguments):
    start = f"import sys; sys.path.insert(0, {str(release)!r}); import cmcgs_torch\n"
    start += "assert cmcgs_torch.__file__.startswith(sys.path[0])\n"
    return subprocess.check_output([sys.executable, "-c", start + code, *arguments], text=True)


def run_released(release, line):
    code = """
from cmcgs_torch.cli.main import main
from cmcgs_torch.experiments import matching
matching._SECONDS = 0
sys.exit(main(sys.argv[1:]))"""
    under(release, code, *line.split())


def test_the_last_manuals_snippets_and_examples_run(last, cli, monkeypatch):
    monkeypatch.setattr(matching, "_SECONDS", 0)
    monkeypatch.setattr(sys, "argv", ["example"])
    snippets = [x for x in blocks("python", *pages(last)) if "stable_worldmodel" not in x]
    assert len(snippets) > 10
    for code in snippets:
        exec(code, {})
    for path in set(last.glob("examples/*.py")) - {pusher := last / "examples/pusher.py"}:
        runpy.run_path(str(path))
    gl.choose_backend()  # which MuJoCo's own renderer reads only as it is imported
    subprocess.run([sys.executable, pusher], check=True)
    assert runpy.run_path(str(last / "examples/planner.py"), run_name="__main__")


def test_the_names_in_its_text_are_there():
    names = ("core.config:setting", "drawing:draw_graph", "drawing:draw_navigation")
    for name in (
        *names,
        "drawing:draw_steps",
        "search.result:GraphView",
        "search.rules:NodeContext",
    ):
        assert resolve_name(f"cmcgs_torch.{name}")
    code = "import cmcgs_torch; cmcgs_torch.drawing.draw_graph"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_its_flags_and_commands_are_taken(last):
    code = """
from cmcgs_torch.cli import parser
for name, command in parser.build()._subparsers._group_actions[0].choices.items():
    print(name, *command._option_string_actions)"""
    today = parser.build()._subparsers._group_actions[0].choices
    for name, *flags in map(str.split, under(last, code).splitlines()):
        assert set(flags) <= set(today[name]._option_string_actions)
    for program, *words in map(shlex.split, commands(*pages(last))):
        assert program != "cmcgs" or parser.build().parse_args(words)


def test_the_folders_of_every_release_open_whole(every):
    paths = list(every.glob("results/**/episodes.jsonl"))
    assert paths
    for path in paths:
        stored = [json.loads(line)["return"] for line in path.read_text().splitlines()]
        assert sorted(x["return"] for x in merge([path.parent]).records) == sorted(stored)


def test_the_first_releases_checkpoints_open_whole_and_compute_the_same(release, tmp_path):
    code = """
import planet, torch
def embed(path):
    networks = planet.files.read(path)
    return networks.encoder(torch.linspace(-0.5, 0.5, 3 * 64 * 64).view(1, 3, 64, 64))
"""
    elu = tmp_path / "elu.safetensors"
    writes = "planet.convert('cheetah-run', sys.argv[1], activation='elu')\n"
    under(
        release, code + writes + "torch.save(embed(sys.argv[1]), sys.argv[2])", elu, tmp_path / "x"
    )
    exec(code, today := {})
    torch.testing.assert_close(today["embed"](elu), torch.load(tmp_path / "x"))
    for path in release.glob("checkpoints/*.safetensors"):
        stored = {key: x.float() for key, x in safetensors.torch.load_file(path).items()}
        torch.testing.assert_close(planet.files.read(path).state_dict(), stored, atol=0, rtol=0)


def test_a_folder_of_a_release_prints_its_table_and_takes_no_more(release, cli, refused):
    line = "compare cartpole-swingup --budget 300 --max-decisions 2 --workers 1"
    run_released(release, f"{line} --episodes 1")
    [folder] = Path("runs").iterdir()
    files = [folder / name for name in ("episodes.jsonl", "settings.json")]
    before = [path.read_text() for path in files]
    assert cli(f"{line} --out {folder} --episodes 1")[0] == 0
    assert "--out" in refused(f"{line} --out {folder} --episodes 2")
    assert [path.read_text() for path in files] == before


@pytest.mark.parametrize("match", [pytest.param("steps", marks=pytest.mark.long), "time"])
def test_a_folder_begun_without_the_kernels_goes_on_with_them(match, cli, monkeypatch):
    monkeypatch.setattr(matching, "_SECONDS", 0)
    line = f"compare cartpole-swingup --budget 300 --max-decisions 2 --workers 1 --match {match}"
    with monkeypatch.context() as patch:
        patch.setenv("CMCGS_KERNELS", "0")
        assert cli(f"{line} --episodes 1")[0] == 0
    [folder] = Path("runs").iterdir()
    line += f" --out {folder}"
    before = [(folder / name).read_text() for name in ("episodes.jsonl", "settings.json")]
    assert cli(f"{line} --episodes 1")[0] == 0
    assert (folder / "settings.json").read_text() == before[1]

    status, _, said = cli(f"{line} --episodes 2")
    assert (status, "matched anew" in said) == (0, match == "time")
    assert list(Path("runs").iterdir()) == [folder]
    new = (folder / "episodes.jsonl").read_text().removeprefix(before[0]).splitlines()
    kernels = json.loads((folder / "settings.json").read_text())["kernels"]
    assert [json.loads(record)["kernels"] for record in new] == [kernels] * 2
    assert kernels.startswith("Numba")
    assert "differ in kernels" in cli("report runs")[2]
