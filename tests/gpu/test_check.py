"""`cmcgs check`. `make test-long` rehearses all of it."""

import json
from pathlib import Path

import pytest
import torch

from cmcgs_torch.bench import decision
from cmcgs_torch.cli import check, parser


def test_a_part_that_fails_or_hangs_stops_no_other_and_each_is_written_as_it_ends(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(check, "SECONDS", 1000)
    monkeypatch.setattr(check, "_KEPT", 400)  # which leaves the first part no time
    hangs = check.Part("hangs", ["eval", "cheetah-run", "--out", str(tmp_path / "never")])
    todo = [hangs, check.Part("fails", ["nonsense"]), *[check.Part("works", ["--version"])] * 2]
    statuses = []
    for outcome in check.run(todo, tmp_path):
        statuses.append(outcome.status)
        assert (tmp_path / "report.md").read_text().endswith(f"{outcome.output}\n```\n\n")
    assert statuses == ["out of time", "failed with status 2", "ok", "ok"]
    assert (tmp_path / "works.log").read_text().startswith("cmcgs-torch")


def test_a_fallback_is_no_success(cli, monkeypatch):
    def execute(part, log, seconds):
        parser.build().parse_args(part.words)
        log.write_text("cmcgs: warning: could not capture" * (part.name == "cem"))
        return "ok"

    monkeypatch.setattr(check, "_execute", execute)
    status, out, _ = cli("check --device cpu")
    assert (status, out.count("cem: fell back"), out.count(": ok")) == (1, 2, 14)


def test_bad_requests_are_refused_before_any_work(refused):
    Path("old").mkdir()
    Path("old/report.md").write_text("mine")
    assert "another --out" in refused("check --device cpu --out old")
    assert "no such file" in refused("check --device cpu --checkpoint nothing")
    assert "CUDA devices" in refused("check --device cuda:99")
    assert [path.name for path in Path().rglob("*")] == ["old", "report.md"]


def test_a_profile_lists_what_the_device_ran():
    x = torch.ones(50, 50)
    rows = decision.by_kernel(lambda: x.cumsum(0).sin(), 2, "CPU")
    assert {"aten::cumsum", "aten::sin"} <= {row["name"] for row in rows}
    assert sum(row["share"] for row in rows) == pytest.approx(1)


@pytest.mark.long
def test_the_rehearsal_passes(cli):
    status, out, _ = cli("check --device cpu --out out")
    assert status == 0, out
    rows = json.loads(Path("out/twins.json").read_text())["twins"]
    assert all(row["checks"] and not row["runs"].startswith("torch") for row in rows)
    assert {row["runs"][:6] for row in rows} == {"CUDA C", "Triton"}
    assert len(list(Path("out").glob("*/episodes.jsonl"))) == 5
