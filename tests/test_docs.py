"""The manual's snippets run, and its links lead somewhere."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from fakes import ROOT
from manual import blocks, commands, pages

from cmcgs_torch.cli import parser

PAGES = pages(ROOT)
TUTORIAL = ROOT / "docs/tutorial.md"


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=name(page))
        for page in PAGES
        for code in blocks("python", page)
        if "stable_worldmodel" not in code and page != TUTORIAL
    ],
)
def test_a_snippet_runs_on_its_own(code):
    exec(code, {})


def test_the_reference_is_what_the_docstrings_give(script):
    pytest.importorskip("griffe2md")
    assert script(f"{ROOT}/scripts/reference.py --check")[0] == 0


def test_the_snippet_for_stable_worldmodel_runs(swm):
    [code] = [x for x in blocks("python", *PAGES) if "stable_worldmodel" in x]
    exec(code, {})


@pytest.mark.slow
@pytest.mark.draws
def test_the_ensemble_leads_from_nothing_to_a_table(cli, script):
    shutil.copytree(ROOT / "examples", "examples")
    assert script("examples/ensemble.py")[0] == 0
    lines = commands(ROOT / "docs/models.md")
    [play] = [x.removeprefix("cmcgs") for x in lines if "ensemble.py:task" in x]
    [report] = [x.removeprefix("cmcgs") for x in lines if x.startswith("cmcgs report")]
    status, out, _ = cli(play, "--episodes", 4, "--batch", 4, "--workers", 1)
    assert status == cli(report)[0] == 0
    assert float(out.splitlines()[1].split()[3]) > -9  # doing nothing earns about -12
    assert "ensemble:task" in Path("paper/report.tex").read_text()


def recipes(part):
    text = (ROOT / "scripts/results.sh").read_text().replace("\\\n", "")
    body = re.search(rf"^{part}\(\) {{\n(.*?)^}}", text, re.DOTALL | re.MULTILINE)[1]
    words = (shlex.split(line, comments=True) for line in body.splitlines())
    return [shlex.join(x).removeprefix("CMCGS_EMULATE_CUDA=1 ") for x in words if x]


@pytest.mark.slow
def test_each_command_of_the_results_prints_its_table_and_plays_nothing(cli, script, monkeypatch):
    monkeypatch.setattr("cmcgs_torch.experiments.results.intervals._RESAMPLES", 20)
    for folder in ("results", "scripts", "studies"):
        shutil.copytree(ROOT / folder, folder)
    before = {path: path.read_bytes() for path in Path("results").rglob("*.json*")}
    for line in recipes("returns"):
        program, _, rest = line.partition(" ")
        status, out, _ = (script if program == "python" else cli)(rest)
        assert (status, "[95%]" in out, os.path.exists("runs")) == (0, True, False), line
    assert {path: path.read_bytes() for path in Path("results").rglob("*.json*")} == before


def test_the_tables_are_what_the_committed_results_give(script):
    assert script(f"{ROOT}/scripts/tables.py --check")[0] == 0
    Path("checkpoints").mkdir()
    shutil.copytree(ROOT / "tests/released/0.2.0", "results/own")
    Path("checkpoints/README.md").touch()
    Path("README.md").write_text("<!-- returns results/own -->\n\n| cmcgs | 7 |\n\nAfter.\n")
    status, _, said = script(f"{ROOT}/scripts/tables.py . --check")
    assert (status, "README.md disagrees" in said) == (1, True)
    assert script(f"{ROOT}/scripts/tables.py .")[0] == 0
    assert re.search(r"\| cmcgs \| 500 .*\|\n\nAfter", Path("README.md").read_text(), re.DOTALL)


def test_the_readmes_figures_are_in_the_tables():
    figured = "".join((ROOT / f"docs/{x}.md").read_text("utf-8") for x in ("results", "gpu"))
    tables = "".join(re.findall(r"^\|.*", figured, re.MULTILINE))
    text = " ".join((ROOT / "README.md").read_text("utf-8").split())
    figures = re.findall(r"[-+]?\d[\d.]* \[[^]]*\d\]|[\d.]+(?= ms)", text)
    assert len(figures) > 5
    assert [x for x in figures if f" {x}" not in tables] == []


def test_the_manual_is_short():
    read = [ROOT / "README.md", *(x for x in ROOT.glob("docs/*.md") if x.stem != "reference")]
    assert len(read[0].read_text("utf-8").splitlines()) <= 100
    assert sum(len(page.read_text("utf-8").split()) for page in read) <= 13_000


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
    [x for x in commands(*PAGES) if re.match("cmcgs (eval|compare) (?!examples/ensemble)", x)],
)
def test_the_commands_that_play_run_when_cut_short(line, cli):
    line = line.replace("my.safetensors", "cartpole-swingup").replace("weights/", "")
    words = shlex.split(line.replace("examples/", f"{ROOT}/examples/"))[1:]
    short = "--budget 60 --episodes 1 --max-decisions 1 --workers 1 --out out"
    short += " --match steps" * ("--match" in words)
    assert cli(" ".join(words).replace("TASK", "reacher-easy"), *short.split())[0] == 0


@pytest.mark.parametrize(
    "line",
    [
        *commands(*PAGES),
        *(x for part in ("trained", "suite", "speed", "gpu") for x in recipes(part)),
    ],
)
def test_the_other_commands_name_real_flags_targets_and_files(line):
    program, *words = shlex.split(line)
    if program == "cmcgs":
        parser.build().parse_args(words)
    elif program == "make":
        assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
    else:
        assert program in ("python", "bash", "pip", "pdflatex")
    assert all(
        (ROOT / word).exists()
        for word in words
        if word.startswith(("scripts/", "results/", "studies/"))
    )
