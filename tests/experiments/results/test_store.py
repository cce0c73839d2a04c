"""Result folders after an editor, a spreadsheet or pandas has had them."""

import json
import shutil
from pathlib import Path

import pytest
from fakes import ROOT

from cmcgs_torch.experiments.results.merge import merge

TOY = "compare toy --planners random cem --budget 500 --workers 1 --out out --episodes"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "tests/released/0.1.0", tmp_path / "copy")


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r", "\r\n"])
def test_any_encoding_is_read_and_goes_on(encoding, newline, cli):
    assert cli(TOY, 1)[0] == 0
    before = Path("out/episodes.jsonl").read_text()
    for path in (Path("out/episodes.jsonl"), Path("out/settings.json")):
        path.write_bytes(path.read_text().strip().replace("\n", newline).encode(encoding))
    assert len(merge([Path("out")]).records) == 2
    assert cli(TOY, 2)[0] == 0
    assert len(Path("out/episodes.jsonl").read_text().removeprefix(before).splitlines()) == 2


def test_a_version_in_quotes_and_a_trip_through_pandas_change_nothing(folder):
    before, path = merge([folder]).records, folder / "episodes.jsonl"
    edit(folder / "settings.json", '"format_version": 1', '"format_version": "1"')
    pandas = pytest.importorskip("pandas")
    pandas.read_json(path, lines=True).to_json(path, orient="records", lines=True)
    for old, new in zip(before, merge([folder]).records, strict=True):
        assert new == {
            k: pytest.approx(x, abs=1e-9) if type(x) is float else x for k, x in old.items()
        }


@pytest.mark.parametrize("ending", ["\n", ""])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"return": float("nan")}, "return is nan; expected a finite number"),
        ({"return": "1,5"}, "return is '1,5'"),
        ({"seed": None}, "seed is None"),
        ({"success": "false"}, "success is 'false'"),
        ({"variant": "wide"}, "/cmcgs/1000/wide' under configs; rename it in both files"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(change, cause, ending, folder, refused):
    path = folder / "episodes.jsonl"
    first = path.read_text().splitlines()[0]
    path.write_text(f"{first}\n{json.dumps(json.loads(first) | change)}{ending}")
    error = refused("report", folder)
    assert f"line 2 of {path}" in error
    assert cause in error


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"match": "steps"', '"match": "Time "', "match is 'Time '"),
        ('"discount": 1.0', '"discount": NaN', "discount of 2d-navigation-circles/cmcgs"),
        ('"configs"', '"config"', "configs is None"),
        ('"seed": 0,', '"seed": 0', "delimiter: line"),
        ('"seed": 0,', '"seed": 0, "seed": 1,', "seed twice"),
    ],
)
def test_a_bad_header_is_named_with_its_cause(old, new, cause, folder, refused):
    edit(folder / "settings.json", old, new)
    assert cause in refused("report", folder)


def test_a_folder_from_other_shipped_weights_prints_its_table_and_never_goes_on(cli, refused):
    line = "eval reacher-easy --budget 50 --max-decisions 1 --workers 1 --out out --episodes"
    table = cli(line, 1)[1]
    header = json.loads(Path("out/settings.json").read_text())
    header["checkpoint_sha256"] = header["world_sha256"] = {"reacher-easy": "0" * 64}
    Path("out/settings.json").write_text(json.dumps(header))
    status, out, said = cli(line, 1)
    assert (status, out, "an earlier release shipped" in said) == (0, table, True)
    assert "Pass that release's checkpoints/ as --checkpoint" in refused(line, 2)


def test_a_complete_folder_needs_no_weights(cli, refused, weights):
    line = "eval cartpole-balance --checkpoint model.pth --budget 50 --max-decisions 1 --out out"
    line += " --action-repeat 8"
    table = cli(line, "--episodes", 1)[1]
    weights.unlink()
    assert cli(line, "--episodes", 1)[:2] == (0, table)
    assert "model.pth: no such file" in refused(line, "--episodes", 2)


def test_names_that_look_the_same_are_the_same_and_numbers_may_be_quoted(folder):
    for name, spelled in (
        ("settings.json", "gr\u00f6\u00dfer 4"),
        ("episodes.jsonl", "gro\u0308\u00dfer\xa04"),
    ):
        text = (folder / name).read_text().replace("num_trajectories=4", spelled)
        (folder / name).write_text(text.replace('"seed": 1,', '"seed": "1",'), "utf-8")
    own = [record for record in merge([folder]).records if record["variant"] == "größer 4"]
    assert sorted(record["seed"] for record in own if record["task"] == "cheetah-run") == [
        *range(10)
    ]


def test_a_folder_that_began_on_an_earlier_preset_goes_on_with_its_settings(cli, refused):
    line = "eval toy --planner cmcgs-fast --max-decisions 2 --workers 1 --episodes"
    first = "--max-depth 10 --max-nodes none --noise-exponent 0.5"
    assert cli(f"{line} 1 {first} --out old")[0] == cli(f"{line} 2 {first} --out whole")[0] == 0
    assert "is 0.5 there and 0.0 here" in refused(f"{line} 2 --out old")
    assert cli(f"{line} 2 {first} --out old")[0] == 0
    old, whole = (merge([Path(name)]).records for name in ("old", "whole"))
    assert [(x["config"], x["return"]) for x in old] == [(x["config"], x["return"]) for x in whole]
