"""Try a GPU's kernels in a child process before they run in the user's, and cache the results.

A kernel that hangs or touches a wrong address ends its process's use of the GPU. So each variant is
first compiled, held to torch and timed in `examiner.py`, and only the fastest that passed is used.
"""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch

from cmcgs_jit import cache_folder, gpu
from cmcgs_torch.core.runtime import examiner
from cmcgs_torch.core.runtime.checker import KernelChecker
from cmcgs_torch.core.runtime.contest import Contest, Results, Verdict
from cmcgs_torch.core.runtime.examiner import Entry
from cmcgs_torch.core.runtime.undo import unwatched

SECONDS = 110  # for a whole trial
_NOTICE = "cmcgs: trying the GPU's kernels for up to two minutes; later runs use the cached result"
_SOURCES = ("*.cu", "*.cuh", "cuda/*.py", "cuda_*.py", "*triton*.py")  # with the launchers

# By file: this process's own record, which also serves where the cache cannot be written.
_known: dict[Path, tuple[Results, str]] = {}


def choose(
    checker: KernelChecker, device: torch.device, sizes: Any, contests: Callable[[], list[Contest]]
) -> dict[str, gpu.Variant | None]:
    """Give each kernel's variant for a planner's decisions of these `sizes`, or None for torch.

    The first call holds a trial if none is cached, counts that as compiling, and says what failed.
    """
    if (device, sizes) not in checker.verdicts:
        with checker.timed(), unwatched():
            checker.verdicts[device, sizes] = verdicts = judge(contests(), device)
        _announce(checker, verdicts)
    verdicts = checker.verdicts[device, sizes]
    checker.chosen |= {name: str(verdict) for name, verdict in verdicts.items()}
    return {name: verdict.variant for name, verdict in verdicts.items()}


def judge(contests: list[Contest], device: torch.device) -> dict[str, Verdict]:
    """Decide each contest, from the cache or by a trial."""
    verdicts = {x.name: Verdict(next(iter(x.variants), None), x.limit) for x in contests}
    paths = {_path(x, device): x for x in contests if _needs_trial(x, device)}
    if unknown := {path: x for path, x in paths.items() if path not in _known}:
        _known.update(_settle(unknown, device))
    return verdicts | {x.name: x.verdict(*_known[path]) for path, x in paths.items()}


def _needs_trial(contest: Contest, device: torch.device) -> bool:
    """Tell whether any variant could do harm. Triton's interpreter is only Python."""
    if any(variant.program for variant in contest.variants):
        return device.type == "cuda" or gpu.is_emulated(device)
    return bool(contest.variants) and device.type == "cuda" and not gpu.triton_obstacle()


def _announce(checker: KernelChecker, verdicts: dict[str, Verdict]) -> None:
    """Warn once of all that failed. A phase without a kernel that passed runs in torch."""
    parts = []
    for name, (variant, reason, faults) in verdicts.items():
        if faults and not variant:
            checker.refused[name] = str(reason)
        if faults:
            in_its_place = variant.name if variant else "torch"
            parts.append(f"the {name} runs in {in_its_place}, since {', and '.join(faults)}")
    advice = f"To try them again, delete {cache_folder() / 'trials'}"
    message = f"could not use some of the GPU's kernels: {'; '.join(parts)}. {advice}"
    if parts:
        checker.warn_once(message, message)


def _settle(contests: dict[Path, Contest], device: torch.device) -> dict[Path, tuple[Results, str]]:
    """Read each contest's results, and try the variants that they leave open."""
    results = {path: _read(path) for path in contests}
    interruption = ""
    if any(x.untried(results[path]) for path, x in contests.items()):
        print(_NOTICE, file=sys.stderr)
        with _alone():
            results = {path: _read(path) for path in contests}  # another worker may have been first
            entries = [(x, y) for path, x in contests.items() for y in x.untried(results[path])]
            outcomes, interruption = _hold(sorted(entries, key=_urgency), device)
            for path, contest in contests.items():
                if contest.name in outcomes:
                    results[path] |= outcomes[contest.name]
                    _write(path, results[path])
    return {path: (results[path], interruption) for path in contests}


def _urgency(entry: Entry) -> int:
    """Put each kernel's likeliest winner first and its fallback next, in case time runs out."""
    contest, variant = entry
    return 0 if variant == contest.variants[0] and variant.program else 1 + bool(variant.program)


def _hold(entries: list[Entry], device: torch.device) -> tuple[dict[str, Results], str]:
    """Try the entries in order, with a new child after each that ends one.

    Returns the results by contest, and why the rest was not tried.
    """
    outcomes: dict[str, Results] = {}
    end, done = time.monotonic() + SECONDS, 0
    try:
        while done < len(entries):
            for result in examiner.in_a_child(tuple(entries[done:]), device, end):
                (contest, variant), done = entries[done], done + 1
                outcomes.setdefault(contest.name, {})[variant.name] = result
                progress = f"tried {done} of {len(entries)}, the {contest.name} in {variant.name}"
                print(f"cmcgs: {progress}", file=sys.stderr)
    except examiner.Interrupted as cause:
        return outcomes, str(cause)
    return outcomes, ""


@contextmanager
def _alone() -> Iterator[None]:
    """Wait for any other process's trial: it may be the same one, and would disturb the times."""
    from filelock import FileLock  # only now, since a planner on a CPU has no use for it

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # a cache that is read-only, or a timeout
            (folder := cache_folder() / "trials").mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / "lock", timeout=2 * SECONDS))
        yield


def _path(contest: Contest, device: torch.device) -> Path:
    """Name a contest's file after the card, the driver, the source and the shapes."""
    function, sizes, *arguments = contest.case
    variants = [(x.name, x.program and x.program.text()) for x in contest.variants]
    key = (gpu.toolchain(device), _source_digest(), variants, function, sizes.rounded(), arguments)
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    return cache_folder() / "trials" / f"{contest.name}-{digest}.json"


@cache
def _source_digest() -> str:
    folders = [Path(str(files(package))) for package in ("cmcgs_jit", "cmcgs_torch", "planet")]
    paths = sorted({path for x in folders for pattern in _SOURCES for path in x.rglob(pattern)})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def _read(path: Path) -> Results:
    """Read a contest's results. A file that is missing or damaged holds none."""
    try:
        results = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    sound = isinstance(results, dict) and all(isinstance(x, float | str) for x in results.values())
    return results if sound else {}


def _write(path: Path, results: Results) -> None:
    """Store results if possible. A reader of half a file finds none, and waits for the lock."""
    with suppress(OSError):
        path.write_text(json.dumps(results, indent=2) + "\n")
