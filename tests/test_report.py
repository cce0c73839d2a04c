"""`cmcgs report`, on folders that the tests write and on those that are committed."""

import base64
import csv
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from scipy import stats

RESULTS = Path(__file__).parents[1] / "results"
NASTY = r'=1+1 <script>alert("x")</script> $\frac{a$ | _50% & [b](c)'


def folder(name, returns, task="toy", hardware="cpu A", limit=None, digest=None, **config):
    """As format version 1 has it. `returns` maps planners to lists, by seed."""
    header = {
        "format_version": 1,
        "settings": {"match": "steps", "max_decisions": limit},
        "configs": {f"{task}/{planner}": {"budget": 100, **config} for planner in returns},
        "checkpoint_sha256": {task: digest} if digest else {},
        "hardware": hardware,
    }
    common = {"task": task, "decisions": 5, "hardware": hardware, "precision": "fp32"}
    common |= {"model_steps_per_decision": config.get("budget", 100), "seconds_per_decision": 0.01}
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
    assert [row["planner"] for row in table("a/report.csv")] == ["cem (a)", "cem (c)"]


@pytest.mark.parametrize(("margin", "rows"), [(None, ["mppi"]), (0.5, ["mppi (a)", "mppi (b)"])])
def test_a_setting_that_a_folder_predates_counts_as_its_default(margin, rows, cli):
    folder("a", {"mppi": [1, 2]})
    folder("b", {"mppi": [1, 2, 3]}, clip_margin=margin)
    assert cli("report a b")[0] == 0
    assert [row["planner"] for row in table("a/report.csv")] == rows


def test_names_stay_text(cli):
    assert cli("report", folder("<b>", {NASTY: [1, 2], "cem": [2, 4]}, NASTY, NASTY))[0] == 0
    page, markdown, latex = (
        Path(f"<b>/report.{x}").read_text("utf-8") for x in ("html", "md", "tex")
    )
    assert "<script" not in page
    assert "<b>" not in page
    assert "&lt;script&gt;" in page
    row = table("<b>/report.csv")[1]
    assert row["task"] == row["reference"] == "'" + NASTY
    assert r'\<script\>alert("x")\</script\> \$\\frac{a\$ \| \_50% \& [b]\(c)' in markdown
    assert r"\$\textbackslash{}frac\{a\$ \textbar{} \_50\% \& {[}b{]}(c)" in latex


def test_committed_results_open_and_equal_time_gets_its_own_rows(cli):
    assert cli("report --out here", RESULTS / "12000/cheetah-run")[0] == 0
    rows = {row["planner"]: row for row in table("here/report.csv")}
    assert set(rows) == {"cmcgs", "cem", "cem (equal time)"}
    assert {(row["budget"], row["episodes"]) for row in rows.values()} == {("12000", "5")}


def test_what_is_no_result_is_refused(refused):
    assert "no folder of results" in refused("report nowhere")
    assert "no finished episode" in refused("report", folder("empty", {"cem": []}))
