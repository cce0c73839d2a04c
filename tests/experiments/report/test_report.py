"""`cmcgs report`, on folders that the tests write and on those that are committed."""

import base64
import csv
import json
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest
from fakes import ROOT
from scipy import stats

from cmcgs_torch.experiments.report import figures
from cmcgs_torch.experiments.results.merge import merge
from cmcgs_torch.experiments.results.summary import summarise

RESULTS = ROOT / "results"
NASTY = r'=1+1 <script>alert("x")</script> $\frac{a$ | _50% & [b](c)'


def folder(
    name,
    returns,
    task="toy",
    hardware="cpu A",
    limit=None,
    digest=None,
    match="steps",
    seconds=0.01,
    **config,
):
    """As format version 1 has it. `returns` maps planners to lists, by seed."""
    header = {
        "format_version": 1,
        "settings": {"match": match, "max_decisions": limit},
        "configs": {f"{task}/{planner}": {"budget": 100, **config} for planner in returns},
        "checkpoint_sha256": {task: digest} if digest else {},
        "hardware": hardware,
    }
    common = {"task": task, "decisions": 5, "hardware": hardware, "precision": "fp32"}
    common |= {
        "model_steps_per_decision": config.get("budget", 100),
        "seconds_per_decision": seconds,
    }
    lines = [
        json.dumps({**common, "planner": planner, "seed": seed, "return": value}) + "\n"
        for planner, values in returns.items()
        for seed, value in enumerate(values)
    ]
    Path(name).mkdir()
    Path(name, "settings.json").write_text(json.dumps(header))
    Path(name, "episodes.jsonl").write_text("".join(lines))
    return name


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.draws
def test_folders_are_merged_and_paired_by_seed(cli):
    ours, theirs = [10, 22, 29, 45], [9, 20, 29, 41]
    folders = [folder("a", {"cmcgs": ours}), folder("b", {"cem": theirs})]
    status, _, error = cli("report", *folders, folder("c", {"cem": [50]}, budget=900))
    assert (status, error) == (0, "")
    first, second, third = table("a/report.csv")
    assert (float(first["mean"]), second["reference"]) == (26.5, "cmcgs")
    bounds = [float(second[f"difference_{end}"]) for end in ("low", "high")]
    assert bounds == pytest.approx(stats.ttest_rel(theirs, ours).confidence_interval(), abs=1e-3)
    assert (third["budget"], third["low"], third["difference"]) == ("900", "", "")

    page = Path("a/report.html").read_text("utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(source.startswith("data:") for source in sources)
    images = [base64.b64decode(x.partition("base64,")[2]) for x in sources if "svg" in x[:20]]
    assert [ElementTree.fromstring(image).tag[-3:] for image in images] == ["svg"] * 4
    assert [path.read_bytes()[:4] for path in Path("a").glob("*.pdf")] == [b"%PDF"] * 4


@pytest.mark.parametrize(
    ("other", "what"),
    [
        ({"digest": "abc"}, "checkpoint"),
        ({"hardware": "B"}, "hardware"),
        ({"limit": 3}, "episode length"),
    ],
)
def test_runs_that_are_not_comparable_get_a_warning(other, what, cli):
    error = cli(
        "report --out x.html", folder("a", {"cmcgs": [1]}), folder("b", {"cem": [2]}, **other)
    )[2]
    for text in (error, *(Path(f"x.{kind}").read_text("utf-8") for kind in ("html", "md", "tex"))):
        assert text.count("the runs differ in") == text.count(f"the runs differ in {what}") == 1


def test_only_the_same_experiment_is_pooled_and_no_episode_counts_twice(cli):
    same = folder("a", {"cem": [1, 2]}, horizon=5), folder("b", {"cem": [1, 2, 6]}, horizon=5)
    assert "2 episodes repeat" in cli("report", *same)[2]
    assert [(row["episodes"], row["mean"]) for row in table("a/report.csv")] == [("3", "3.0")]
    cli("report a", folder("c", {"cem": [7]}, horizon=9))
    assert [row["planner"] for row in table("a/report.csv")] == [
        "cem (horizon=5)",
        "cem (horizon=9)",
    ]


@pytest.mark.parametrize(
    ("margin", "rows"),
    [(None, ["mppi"]), (0.5, ["mppi (clip_margin=none)", "mppi (clip_margin=0.5)"])],
)
def test_a_setting_that_a_folder_predates_counts_as_its_default(margin, rows, cli):
    folder("a", {"mppi": [1, 2]})
    folder("b", {"mppi": [1, 2, 3]}, clip_margin=margin)
    assert cli("report a b")[0] == 0
    assert [row["planner"] for row in table("a/report.csv")] == rows


@pytest.mark.draws
def test_names_stay_text(cli):
    assert cli("report", folder("<b>", {NASTY: [1, 2], "cem": [2, 4]}, NASTY, NASTY))[0] == 0
    page, markdown, latex = (
        Path(f"<b>/report.{x}").read_text("utf-8") for x in ("html", "md", "tex")
    )
    assert "<script" not in page
    assert "<b>" not in page
    assert "&lt;script&gt;" in page
    row = table("<b>/report.csv")[1]
    assert row["task"] == row["planner"] == "'" + NASTY
    assert r'\<script\>alert("x")\</script\> \$\\frac{a\$ \| \_50% \& [b]\(c)' in markdown
    assert r"\$\textbackslash{}frac\{a\$ \textbar{} \_50\% \& {[}b{]}(c)" in latex


def test_committed_results_open_and_equal_time_gets_its_own_rows(cli):
    assert cli("report --out here", RESULTS / "12000/cheetah-run")[0] == 0
    rows = {row["planner"]: row for row in table("here/report.csv")}
    assert set(rows) == {"cmcgs", "cem", "cem (equal time)"}
    assert {(row["budget"], row["episodes"]) for row in rows.values()} == {("12000", "20")}


def test_what_is_no_result_is_refused(refused):
    assert "no folder of results" in refused("report nowhere")
    assert "no finished episode" in refused("report", folder("empty", {"cem": []}))


def test_differences_are_to_cmcgs_or_the_reference_whatever_the_order(cli, refused):
    folders = [folder("a", {"mppi": [5, 6], "cem": [1, 2]}), folder("b", {"cmcgs": [3, 4]})]

    def differences(*words):
        assert cli("report --out out", *words)[0] == 0
        return {r["planner"]: (r["reference"], r["difference"]) for r in table("out/report.csv")}

    expected = {"cmcgs": ("cmcgs", ""), "cem": ("cmcgs", "-2.0"), "mppi": ("cmcgs", "2.0")}
    assert differences(*folders) == differences(*folders[::-1]) == expected
    assert differences(*folders, "--reference", "MPPI")["cem"] == ("mppi", "-4.0")
    assert differences("a")["mppi"] == ("cem", "4.0")
    assert "choose from cmcgs, cem, mppi" in refused("report a b --reference icem")


@pytest.mark.parametrize(
    "other", [{"digest": "abc"}, {"limit": 3}, {"match": "time"}, {"budget": 9}]
)
def test_other_models_lengths_matches_and_budgets_are_never_paired_or_pooled(other, cli):
    folder("a", {"cmcgs": [1, 2], "cem": [2, 3]})
    folder("b", {"cmcgs": [10, 20, 30], "cem": [60, 70, 80]}, seconds=0.5, **other)
    assert cli("report a b")[0] == 0
    rows = table("a/report.csv")
    assert {(r["episodes"], r["seconds_per_decision"], r["difference"]) for r in rows} == {
        *[("2", "0.01", ""), ("2", "0.01", "1.0"), ("3", "0.5", ""), ("3", "0.5", "50.0")]
    }
    assert len({(r["model"], r["match"], r["max_decisions"], r["budget"]) for r in rows}) == 2


def test_every_table_and_figure_says_equal_time_and_that_episodes_were_cut(cli):
    folder("a", {"cmcgs": [1, 2], "cem": [2, 3]}, match="time", limit=7)
    assert cli("report a")[0] == 0
    texts = [Path(f"a/report.{kind}").read_text("utf-8") for kind in ("html", "md", "tex")]
    drawn = figures.draw_all(summarise(merge([Path("a")]).records, by_budget=True))
    texts += [" ".join(figure.axes[0].get_title().split()) for figure in drawn.values()]
    assert all("equal time" in text and "after 7 decisions" in text for text in texts)


def test_the_committed_tables_are_to_cmcgs_and_name_their_models(cli):
    assert cli("report --out a", RESULTS / "12000")[0] == 0
    rows = table("a/report.csv")
    assert {row["reference"] for row in rows} == {"cmcgs"}
    assert all(row["difference"] for row in rows if row["planner"] != "cmcgs")
    assert [
        (row["tasks"], row["planner"], row["match"]) for row in table("a/report-across.csv")
    ] == [
        ("7", planner, match)
        for match in ("equal steps", "equal time")
        for planner in ("cmcgs", "cem")
    ]
    assert cli("report --out b", RESULTS / "equal-time", RESULTS / "suite/third-party")[0] == 0
    cheetah = [row for row in table("b/report.csv") if row["task"] == "cheetah-run"]
    shipped = {row["planner"]: row["reference"] for row in cheetah if "shipped" in row["model"]}
    others = ("icem (equal time)", "mppi (equal time)", "cem (tuned, equal time)")
    assert shipped == dict.fromkeys(["cmcgs-auto", *others], "cmcgs-auto")


LONG = "ε γ Ω größer 速い " + "a_very/long=word," * 5


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("results", ["12000", "equal-time", "ablations", "nasty"])
def test_the_latex_compiles_and_fits_alone_and_in_a_paper(results, cli):
    nasty = folder("nasty", {NASTY: [1, -2e4], LONG: [2, 4]}, LONG + NASTY)
    assert cli("report --out .", nasty if results == "nasty" else RESULTS / results)[0] == 0
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{report}"
    Path("paper.tex").write_text(paper + r"\typeout{goes on}\end{document}")
    for name in ("report", "paper"):
        log = subprocess.check_output(["pdflatex", "-halt-on-error", name], errors="replace")
        assert "Overfull" not in log
        assert "Missing character" not in Path(f"{name}.log").read_text(errors="replace")
    assert "goes on" in log


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph", "error:constrained_layout")
@pytest.mark.parametrize("results", ["12000", "equal-time", "ablations", "nasty"])
def test_no_label_of_a_figure_is_clipped_and_no_ticks_collide(results, cli):
    nasty = folder("nasty", {NASTY: [1, -2e4], LONG: [2, 4]}, LONG + NASTY)
    records = merge([Path(nasty) if results == "nasty" else RESULTS / results]).records
    with matplotlib.rc_context(figures.STYLE):
        for figure in figures.draw_all(summarise(records, by_budget=True)).values():
            figure.draw_without_rendering()
            drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.01)
            assert page.contains(*drawn.min) and page.contains(*drawn.max)
            for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
                boxes = [tick.label1.get_window_extent() for tick in axis._update_ticks()]
                boxes = [box for box in boxes if box.width > 1]
                assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_planner_has_one_colour_in_all_figures_and_reports(cli):
    def colours(*names):
        rows = summarise(merge([Path(name) for name in names]).records, by_budget=True)
        drawn = figures.draw_all(rows).values()
        return [[bar[0].get_color() for bar in figure.axes[0].containers] for figure in drawn]

    folder("a", {"cmcgs": [1, 2], "cem": [1, 2]})
    folder("b", {"mppi": [3, 4]})
    (ours, cem, mppi), *others = colours("a", "b")
    assert others == [[cem, mppi], [ours, cem, mppi], [ours, cem, mppi]]
    assert colours("b") == [[mppi]] * 3


@pytest.mark.draws
def test_control_characters_in_labels_are_shown_as_escapes(cli):
    assert cli("report", folder("out", {"a\x00": [1, 2], "cem": [2, 4]}, "\x1b[31mtoy"))[0] == 0
    figures = re.findall(r'base64,([^"]+)', Path("out/report.html").read_text("utf-8"))
    assert [ElementTree.fromstring(base64.b64decode(svg)) for svg in figures]
    assert {row["task"] for row in table("out/report.csv")} == {r"\x1b[31mtoy"}
