"""Run the parts of the benchmark, and put their results into tables."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cmcgs_torch import machine
from cmcgs_torch.bench import (
    agreement,
    clustering,
    context,
    deadline,
    decision,
    episode,
    pendulum,
    physics,
    robots,
    scaling,
)
from cmcgs_torch.bench.setup import Setup
from cmcgs_torch.bench.timing import Row
from cmcgs_torch.outputs import without_folders
from planet.atomic import make_folder, write_json
from planet.files import fingerprint, read

FORMAT_VERSION = 1

_PARTS: dict[str, tuple[str, Callable[[Setup], Iterable[Row]]]] = {
    "decision": ("One decision", decision.compare),
    "auto": ("cmcgs-auto beside MPPI", decision.auto),
    "roots": ("Many roots", decision.roots),
    "pendulum": ("A pendulum in torch", pendulum.compare),
    "episode": ("An episode, per decision", episode.measure),
    "phases": ("A decision's phases", decision.phases),
    "ward": ("Ward", clustering.compare),
    "counts": ("What a GPU is asked for, per decision", decision.counts),
    "threads": ("A second thread", decision.threads),
    "deadline": ("Under a limit of 20 ms", deadline.measure),
    "mujoco": ("A decision on MuJoCo", physics.compare),
    "robots": ("simulator.planner()", robots.robots),
    "unstable": ("A decision that looks deep", robots.unstable),
    "context": ("A goal of 196 × 384 numbers", context.compare),
    "reserved": ("A simulator's address space", physics.reserved),
    "twins": ("Kernels against their twins", agreement.measure),
    "start": ("A new process", scaling.start),
    "scaling": ("Larger decisions", scaling.measure),
}
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "steps": ("steps", "{:,}".format),
    "seconds": ("ms", lambda x: f"{1000 * x:,.1f}"),
    "share": ("share", "{:.0%}".format),
    "decisions": ("decisions", "{:,}".format),
    "used": ("median share of the limit", "{:.0%}".format),
    "late": ("late", "{:,}".format),
    "late_by_wall": ("late by the wall clock", "{:,}".format),
    "ratio": ("ratio", "{:.2f}".format),
    "range": ("range", lambda x: "{:.2f} to {:.2f}".format(*x)),
    "over": ("over", str),
    "first_seconds": ("first decision, s", "{:.1f}".format),
    "runs": ("runs in", str),
    "checks": ("calls checked", "{:,}".format),
    "error": ("largest error", "{:.1e}".format),
    "peak_bytes": ("peak MB", lambda x: "unknown" if x is None else f"{x / 1e6:,.0f}"),
    "reserved": ("MB added", lambda x: f"{x / 1e6:,.0f}"),
    "host_calls": ("calls from the host", "{:,}".format),
    "reads": ("device reads", "{:,}".format),
    "device_kernels": ("kernels", "{:,}".format),
}


def run(setup: Setup, path: Path | None) -> Iterator[str | list[list[str]]]:
    """Text or a table's cells, part by part. `path` is rewritten after each row."""
    machine.set_up_process(setup.threads, setup.device)
    read(setup.checkpoint)  # refuses bad weights before any work
    if path and path.exists() and (path.is_dir() or not _is_ours(path)):
        raise ValueError(f"{path} exists and is no benchmark result; choose another --json")
    if path:
        make_folder(path.parent)
    results = {
        "format_version": FORMAT_VERSION,
        "benchmark": without_folders(asdict(setup)),
        "checkpoint_sha256": fingerprint(setup.checkpoint),
        "hardware": machine.hardware(setup.device),
        "kernels": machine.kernels(setup.device),
        "versions": machine.versions(),
    }

    def store() -> None:
        if path:
            write_json(path, results)

    yield (
        f"{setup.budget:,} steps on {setup.checkpoint}, with {setup.threads} thread(s) of "
        f"{results['hardware']}: {results['kernels']}.\n"
        f"Medians of {setup.rounds} interleaved round(s), after warm-up."
    )
    for part in dict.fromkeys(setup.parts):
        title, measure = _PARTS[part]
        rows: list[Row] = []
        results[part] = rows
        try:
            for row in measure(setup):
                rows.append(row)
                store()
        except (Exception, KeyboardInterrupt):
            if rows:
                yield _table(title, rows)
            raise
        store()
        yield _table(title, rows) if rows else f"\n{title}: does not apply here"


def _is_ours(path: Path) -> bool:
    try:
        return {"benchmark", "format_version", "checkpoint_sha256"} <= set(
            json.loads(path.read_bytes())
        )
    except (ValueError, TypeError):
        return not path.stat().st_size


def _table(title: str, rows: list[Row]) -> list[list[str]]:
    columns = {key: column for key, column in _COLUMNS.items() if key in rows[0]}
    lines = [[row["name"], *(show(row[key]) for key, (_, show) in columns.items())] for row in rows]
    return [[title, *(heading for heading, _ in columns.values())], *lines]
