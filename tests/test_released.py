"""The releases' manuals, scripts, flags, results and weights, on today's code."""

import importlib
import io
import json
import runpy
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import safetensors.torch
import torch
from manual import blocks, commands, pages

import planet
from cmcgs_torch._legacy import first_config
from cmcgs_torch.cli import parser
from cmcgs_torch.experiments.grid.planners import PLANNERS
from cmcgs_torch.experiments.play import matching
from cmcgs_torch.experiments.results.merge import merge

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return files_of("b94b02d", tmp_path_factory)


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    return files_of("494f10b", tmp_path_factory)


@pytest.fixture(params=["release", "second"])
def either(request):
    return request.getfixturevalue(request.param)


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


def test_its_snippets_run(release, cli):
    assert len(blocks("python", *pages(release))) == 10
    for page in pages(release):
        exec(compile("\n".join(blocks("python", page)), page, "exec"), {})


def test_the_planners_modules_import(either):
    files = either.glob("cmcgs_torch/**/*.py")
    names = {".".join(x.relative_to(either).with_suffix("").parts) for x in files}
    for name in names - {"cmcgs_torch.__main__"}:
        assert importlib.import_module(name.removesuffix(".__init__"))


def test_its_flags_and_commands_are_taken(either):
    code = """
from cmcgs_torch.cli import parser
for name, command in parser.build()._subparsers._group_actions[0].choices.items():
    print(name, *command._option_string_actions)"""
    today = parser.build()._subparsers._group_actions[0].choices
    for name, *flags in map(str.split, under(either, code).splitlines()):
        assert set(flags) <= set(today[name]._option_string_actions)
    for program, *words in map(shlex.split, commands(*pages(either))):
        assert program != "cmcgs" or parser.build().parse_args(words)


def test_its_studies_and_pictures_run(release, cli, script):
    for number, text in enumerate(blocks("toml", *pages(release))):
        Path(f"{number}.toml").write_text(text)
    for path in [*Path().glob("*.toml"), *release.glob("scripts/*.toml")]:
        if "../weights" not in path.read_text():
            assert cli("run --dry-run", path)[0] == 0
    for picture in (drawn := list(release.glob("docs/images/*"))):
        picture.unlink()
    assert script(str(release / "scripts/pictures.py"))[0] == 0
    assert all(picture.exists() for picture in drawn)


def test_its_commands_print_its_tables_from_its_folders(release, cli, script, monkeypatch):
    monkeypatch.chdir(release)
    page = (release / "docs/results.md").read_text("utf-8")
    for line in commands(release / "docs/results.md"):
        program, _, rest = line.partition(" ")
        status, out, said = (script if program == "python" else cli)(rest)
        assert (status, "jobs to do" in said) == (0, False), line
        if "results/12000" in line:
            assert out.split("\n\n")[0] in page


def test_its_table_script_plays(release, script, monkeypatch):
    monkeypatch.setattr(matching, "_SECONDS", 0)
    line = "--tasks reacher-easy --budget 200 --episodes 2 --max-decisions 2 --workers 1 --fp32"
    status, out, _ = script(f"{release / 'scripts/planet_table.py'} {line}")
    assert (status, out.count(" | 2 | ")) == (0, 4)


def test_the_second_releases_snippets_run_and_its_scripts_import(second, cli):
    for page in set(pages(second)) - {second / "docs/your-task.md"}:  # whose files its text makes
        for code in blocks("python", page):
            exec(code if "stable_worldmodel" not in code else "", {})
    for path in second.glob("scripts/*.py"):
        runpy.run_path(str(path))


def test_seeded_decisions_are_those_of_the_second_release(second, tmp_path, monkeypatch):
    code = """
import torch
from cmcgs_torch import *
def model(state, action):
    state = 0.9 * state + torch.sin(2 * state.flip(1)) + action
    return state, torch.cos(state).sum(1), state.abs().amax(1) > 2.5
heads = {"value": lambda s: s[:, 0], "policy": torch.sin}
kinds = [(CMCGS, CMCGSConfig, {}), (CMCGS, CMCGSConfig.control, {}), (CEM, CEMConfig, {})]
kinds += [(CMCGS, CMCGSConfig.fast, heads), (ICEM, ICEMConfig.fast, heads)]
kinds += [(MPPI, MPPIConfig.fast, heads)]
plans = []
for kind, config, more in kinds:
    for step in (model, lambda *given: model(*given)[:2]):
        budget = 400 if config == CMCGSConfig.control else 3000
        planner = kind(step, [-1, -1], [1, 1], config=config(budget=budget), seed=0, **more)
        plans += [planner.plan(torch.tensor([[0.1, -0.3], [x, 0.4]])).sequence for x in (0, 1)]
"""
    monkeypatch.setenv("CMCGS_KERNELS", "0")  # or that release would compile its own first
    under(second, code + "torch.save(plans, sys.argv[1])", tmp_path / "plans")
    exec(code, today := {})
    torch.testing.assert_close(today["plans"], torch.load(tmp_path / "plans"), atol=0, rtol=0)


def test_its_folders_open_whole(either):
    for path in either.glob("results/**/episodes.jsonl"):
        stored = [json.loads(line)["return"] for line in path.read_text().splitlines()]
        assert sorted(x["return"] for x in merge([path.parent]).records) == sorted(stored)


def test_its_checkpoints_open_whole_and_compute_the_same(release, tmp_path):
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


def test_its_presets_are_kept_at_every_budget(release):
    cases = [
        (planner, {"budget": budget, **more})
        for planner in ("cmcgs-fast", "icem", "mppi")
        for budget in (400, 3000, 48_000)
        for more in ({}, {"time_limit": 0.1}, {"noise_exponent": 1.0})
    ]
    code = f"""
import json
from cmcgs_torch import CMCGSConfig, ICEMConfig, MPPIConfig
kinds = {{"cmcgs-fast": CMCGSConfig, "icem": ICEMConfig, "mppi": MPPIConfig}}
print(json.dumps([vars(kinds[name].fast(**given)) for name, given in {cases}]))"""
    for (planner, given), theirs in zip(cases, json.loads(under(release, code)), strict=True):
        assert theirs.items() <= vars(first_config(PLANNERS[planner], "planet", given)).items()


@pytest.mark.parametrize("match", [pytest.param("steps", marks=pytest.mark.long), "time"])
def test_a_folder_begun_before_the_kernels_goes_on_after_them(match, release, cli, monkeypatch):
    monkeypatch.setattr(matching, "_SECONDS", 0)
    line = f"compare cartpole-swingup --budget 300 --max-decisions 2 --workers 1 --match {match}"
    run_released(release, f"{line} --episodes 1")
    [folder] = Path("runs").iterdir()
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
