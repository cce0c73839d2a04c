"""Real processes, really stopped."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

LINE = "eval toy --planner random --budget 6000 --episodes 150 --out"


def lines(folder):
    path = Path(folder, "episodes.jsonl")
    return path.read_bytes().split(b"\n")[:-1] if path.exists() else []


def results(folder):
    return sorted((record["seed"], record["return"]) for record in map(json.loads, lines(folder)))


def workers(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


@pytest.mark.slow
def test_a_run_survives_ctrl_c_a_killed_worker_and_a_kill(cli):
    for stop, status, message in (
        (lambda process: os.killpg(process.pid, signal.SIGINT), 130, "interrupted"),
        (lambda process: workers(process)[0].kill(), 1, "a worker died"),
        (lambda process: process.kill(), -signal.SIGKILL, ""),
    ):
        before = lines("out")
        command = [sys.executable, "-m", "cmcgs_torch", *LINE.split(), "out", "--workers", "2"]
        process = subprocess.Popen(
            command,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            # A shell's background jobs inherit an ignored Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while len(lines("out")) < len(before) + 2:
            assert process.poll() is None
            time.sleep(0.005)
        stop(process)
        # This returns only when the workers, which share the pipe, are gone too.
        error = process.communicate(timeout=120)[1]
        assert process.returncode == status
        assert message in error
        assert "Traceback" not in error
        assert lines("out")[: len(before)] == before

    assert cli(LINE, "out", "--workers", 1)[0] == cli(LINE, "unbroken", "--workers", 1)[0] == 0
    assert results("out") == results("unbroken")
    assert len({value for _, value in results("out")}) > 1


@pytest.mark.slow
def test_a_run_ends_well_when_nobody_reads_its_output(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    line = f"-m cmcgs_torch eval toy --budget 100 --episodes 2 --workers 1 --out {tmp_path}"
    done = subprocess.run([sys.executable, *line.split()], stdout=writer, stderr=writer)
    os.close(writer)
    assert (done.returncode, (tmp_path / "returns.png").exists()) == (0, True)


@pytest.mark.draws
def test_a_full_disk_leaves_the_last_table_and_plot(cli, monkeypatch):
    def savefig(self, file, **_):
        file.write(b"the first bytes")
        raise OSError(errno.ENOSPC, "No space left on device")

    line = "eval toy --budget 100 --episodes 2 --workers 1 --out out"
    assert cli(line)[0] == 0
    before = {path: path.read_bytes() for path in Path("out").glob("[!.]*")}
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", savefig)
    assert cli(line)[0] == 1
    assert {path: path.read_bytes() for path in Path("out").glob("[!.]*")} == before
