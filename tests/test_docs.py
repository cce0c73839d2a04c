"""The manual's snippets run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from cmcgs_torch.cli import parser

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/*.md"))]


def name(page):
    return str(page.relative_to(ROOT))


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=name)
def test_the_snippets_of_a_page_run_in_order(page):
    code = [snippet for snippet in snippets(page) if "stable_worldmodel" not in snippet]
    exec(compile("\n".join(code), name(page), "exec"), {})


def test_the_snippet_for_stable_worldmodel_runs(swm):
    [code] = [x for page in PAGES for x in snippets(page) if "stable_worldmodel" in x]
    exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_their_anchors_exist(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def blocks(kind):
    found = (
        re.findall(f"```{kind}\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES
    )
    return sorted({block for page in found for block in page})


@pytest.mark.parametrize("text", blocks("toml"), ids=lambda text: str(len(text)))
def test_the_study_files_are_valid(text, cli):
    Path("study.toml").write_text(text, "utf-8")
    assert cli("run study.toml --dry-run")[0] == 0


def commands():
    lines = "".join(blocks("sh")).replace("\\\n", "").splitlines()
    return sorted({shlex.join(shlex.split(line, comments=True)) for line in lines})


@pytest.mark.parametrize(
    "line", [x for x in commands() if x.startswith(("cmcgs eval", "cmcgs compare"))]
)
def test_the_commands_that_play_run_when_cut_short(line, cli):
    line = line.replace("my.safetensors", "cartpole-swingup").replace("weights/", "")
    words = shlex.split(line)[1:]
    short = "--budget 60 --episodes 1 --max-decisions 1 --workers 1 --out out"
    short += " --match steps" * ("--match" in words)
    assert cli(" ".join(words).replace("TASK", "reacher-easy"), *short.split())[0] == 0


@pytest.mark.parametrize("line", commands())
def test_the_other_commands_name_real_flags_targets_and_files(line):
    program, *words = shlex.split(line)
    if program == "cmcgs":
        parser.build().parse_args(words)
    elif program == "make":
        assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
    else:
        assert program in ("python", "bash", "pip")
    assert all(
        (ROOT / word).exists() for word in words if word.startswith(("scripts/", "results/"))
    )
