"""What the first release wrote goes on under today's code."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from cmcgs_torch.experiments.play import matching

RELEASE = "b94b02d"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """A folder with that release's files."""
    folder, command = (
        tmp_path_factory.mktemp("release"),
        ["git", "archive", "--format=zip", RELEASE],
    )
    try:
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"{RELEASE} is not in this checkout's git history")
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


def run_released(release, line):
    code = f"""
import sys
sys.path.insert(0, {str(release)!r})
from cmcgs_torch.cli.main import main
from cmcgs_torch.experiments import matching
assert matching.__file__.startswith(sys.path[0])
matching._SECONDS = 0
sys.exit(main(sys.argv[1:]))"""
    subprocess.run([sys.executable, "-c", code, *line.split()], check=True)


@pytest.mark.parametrize("match", ["steps", "time"])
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
