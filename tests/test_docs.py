"""The manual's snippets run, and its links lead somewhere."""

import json
import os
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from fakes import ROOT
from manual import blocks, commands, pages
from PIL import Image

from cmcgs_torch.cli import parser

PAGES = pages(ROOT)
OWN_TASK = ROOT / "docs/your-task.md"
RESULTS = [ROOT / "docs/results.md", ROOT / "docs/tuning.md"]


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=name(page))
        for page in PAGES
        for code in blocks("python", page)
        if page != OWN_TASK and "stable_worldmodel" not in code
    ],
)
def test_a_snippet_runs_on_its_own(code):
    exec(code, {})


def test_the_snippet_for_stable_worldmodel_runs(swm):
    [code] = [x for x in blocks("python", *PAGES) if "stable_worldmodel" in x]
    exec(code, {})


@pytest.mark.slow
@pytest.mark.draws
def test_the_example_leads_from_nothing_to_a_table(cli, script):
    module, *others = blocks("python", OWN_TASK)
    Path("pendulum.py").write_text(module)
    assert script("pendulum.py")[0] == 0
    short = "--budget 600 --episodes 2 --batch 2 --match steps --workers 1"
    [play] = [x for x in commands(OWN_TASK) if x.startswith("cmcgs compare pendulum:task")]
    [report] = [x for x in commands(OWN_TASK) if x.startswith("cmcgs report")]
    status, out, _ = cli(play.removeprefix("cmcgs"), *short.split())
    assert status == cli(report.removeprefix("cmcgs"))[0] == 0
    assert float(out.splitlines()[1].split()[3]) > -500  # at random, about -1,200
    assert "pendulum:task" in Path("paper/report.tex").read_text()
    for code in others:
        exec(code, {})


@pytest.mark.slow
@pytest.mark.parametrize("line", [x for x in commands(*RESULTS) if "--out" in x])
def test_each_command_of_the_results_prints_its_table_and_plays_nothing(line, cli, script):
    for folder in ("results", "scripts"):
        shutil.copytree(ROOT / folder, folder)
    before = {path: path.read_bytes() for path in Path("results").rglob("*.json*")}
    program, _, rest = line.partition(" ")
    status, out, _ = (script if program == "python" else cli)(rest)
    assert (status, "[95%]" in out, os.path.exists("runs")) == (0, True, False)
    assert {path: path.read_bytes() for path in Path("results").rglob("*.json*")} == before


def test_the_tables_are_what_the_committed_results_give(script):
    assert script(f"{ROOT}/scripts/tables.py --check")[0] == 0
    Path("checkpoints").mkdir()
    shutil.copytree(ROOT / "results/toy", "results/toy")
    Path("checkpoints/README.md").touch()
    Path("README.md").write_text("<!-- returns results/toy -->\n\n| cmcgs | 7 |\n\nAfter.\n")
    status, _, said = script(f"{ROOT}/scripts/tables.py . --check")
    assert (status, "README.md disagrees" in said) == (1, True)
    assert script(f"{ROOT}/scripts/tables.py .")[0] == 0
    assert re.search(r"\| cmcgs \| 0\.99 .*\|\n\nAfter", Path("README.md").read_text(), re.DOTALL)


def test_times_from_two_cpus_are_not_compared(tmp_path):
    against_cem = runpy.run_path(str(ROOT / "scripts/tables.py"))["against_cem"]
    for task in ("cheetah-run", "finger-spin"):
        shutil.copytree(ROOT / "results/12000" / task, tmp_path / task)
    titles, *_, times = against_cem(tmp_path)
    assert "lead at equal time, tuned" in titles
    assert times[titles.index("CMCGS, tuned")]
    moved = tmp_path / "finger-spin/tuned/episodes.jsonl"
    moved.write_text(moved.read_text().replace("AMD EPYC", "another"))
    titles, *_, times = against_cem(tmp_path)
    assert titles[-2:] == ["CEM, equal time", "lead at equal time"]
    assert [x for x, ms in zip(titles[:-1], times, strict=False) if not ms] == ["CMCGS, tuned"]


def test_the_headline_repeats_the_table():
    text = " ".join((ROOT / "README.md").read_text("utf-8").split())
    plain, tuned, _, theirs, _, lead, *_ = text.split("| mean of 7 | ")[1].split(" | ")
    time = text.split("| ms a decision | ")[1].split(" | ")[1]
    assert f"earns a mean of {tuned} in {time} ms" in text
    assert f"earns {theirs}, and CMCGS leads by {lead}" in text
    assert f"for all tasks, CMCGS earns {plain}" in text


def test_the_figure_of_the_returns_is_what_the_committed_results_give():
    drawn = json.loads(Image.open(ROOT / "docs/images/return-time.png").info["Description"])
    assert drawn == runpy.run_path(str(ROOT / "scripts/pictures.py"))["points"]() != {}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_their_anchors_exist(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("text", blocks("toml", *PAGES), ids=lambda text: str(len(text)))
def test_the_study_files_are_valid(text, cli):
    Path("study.toml").write_text(text, "utf-8")
    assert cli("run study.toml --dry-run")[0] == 0


@pytest.mark.parametrize(
    "line",
    [x for x in commands(*PAGES) if re.match("cmcgs (eval|compare) (?!pendulum:task)", x)],
)
def test_the_commands_that_play_run_when_cut_short(line, cli):
    line = line.replace("my.safetensors", "cartpole-swingup").replace("weights/", "")
    words = shlex.split(line.replace("examples/", f"{ROOT}/examples/"))[1:]
    short = "--budget 60 --episodes 1 --max-decisions 1 --workers 1 --out out"
    short += " --match steps" * ("--match" in words)
    assert cli(" ".join(words).replace("TASK", "reacher-easy"), *short.split())[0] == 0


@pytest.mark.parametrize("line", commands(*PAGES))
def test_the_other_commands_name_real_flags_targets_and_files(line):
    program, *words = shlex.split(line)
    if program == "cmcgs":
        parser.build().parse_args(words)
    elif program == "make":
        assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
    else:
        assert program in ("python", "bash", "pip", "pdflatex")
    assert all(
        (ROOT / word).exists() for word in words if word.startswith(("scripts/", "results/"))
    )
