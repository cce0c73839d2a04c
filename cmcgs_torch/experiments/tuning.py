"""`cmcgs tune`: the same trials for each planner, and then fresh seeds for the winners.

Trials are played in waves, as variants of one study. Optuna is seeded and keeps no file, so a run
resumes by asking for the same trials again, and finding their episodes.
"""

import glob
import sys
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean, median
from typing import Any

from cmcgs_torch.core.config import between
from cmcgs_torch.experiments.grid import ranges, spelling
from cmcgs_torch.experiments.grid.arms import arm_label, resolve
from cmcgs_torch.experiments.grid.planners import leader, make_config
from cmcgs_torch.experiments.grid.settings import Settings
from cmcgs_torch.experiments.report.tuned import FILES, Trial, Tuned, write
from cmcgs_torch.experiments.results import scales
from cmcgs_torch.experiments.run import Runner
from cmcgs_torch.outputs import require_free

TRIALS = between(2, 10_000)
_WAVE, _RANDOM_TRIALS = 4, 6
_STATES = {"complete": "COMPLETE", "pruned": "PRUNED", "failed": "FAIL"}


@dataclass
class _Open:
    """A trial that has been asked for."""

    planner: str
    asked: Any  # Optuna's
    settings: dict[str, Any]
    score: float | None = None  # None once it has failed
    state: str = "complete"


class Tuner:
    def __init__(self, settings: Settings, folder: Path, space: Mapping[str, Any]) -> None:
        if settings.study:
            raise ValueError("tuning takes one value a setting; put lists of them into the space")
        try:
            import optuna
        except ImportError:
            raise ValueError("tuning needs Optuna; run `pip install optuna`") from None
        self._optuna, self._folder, self._spaces = optuna, folder, ranges.spaces(settings, space)
        grid = resolve(settings)
        self._presets = {arm.source.preset for arm in grid.arms}
        self._episodes = {glob.escape(arm.task): len(arm.seeds) for arm in grid.arms}
        self._first = {task: (count + 1) // 2 for task, count in self._episodes.items()}
        self._batch, self._given = min(grid.batch, *self._first.values()), settings
        self._fixed = settings.config | {"budget": grid.arms[0].budget}
        self._halfway = defaultdict[str, list[float]](list)  # by planner: its trials' first scores
        self._weights: dict[str, float] = {}  # of the tasks in a score
        require_free(folder / name for name in FILES)

    def run(self, trials: int, test_episodes: int | None) -> Tuned:
        optuna, trials = self._optuna, spelling.value(TRIALS, "trials", trials)
        fresh = self._settings(
            seed=self._given.seed + max(self._episodes.values()),
            episodes=test_episodes or {task: 2 * n for task, n in self._episodes.items()},
        )
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        studies = {planner: self._study() for planner in self._spaces}
        found: list[Trial] = []
        for first in range(0, trials, _WAVE):
            numbers = range(first, min(first + _WAVE, trials))
            print(f"Trials {first + 1} to {numbers[-1] + 1} of {trials}", file=sys.stderr)
            wave = [self._ask(name, x, number) for name, x in studies.items() for number in numbers]
            self._play(wave)
            for trial in wave:
                score = trial.score if trial.state == "complete" else None
                state = optuna.trial.TrialState[_STATES[trial.state]]
                studies[trial.planner].tell(trial.asked, score, state)
            found += [Trial(x.planner, x.settings, x.score, x.state) for x in wave]
        best = {planner: _winner(planner, found) for planner in studies}
        variants = [{"planner": planner} for planner in best]
        variants += [{"planner": name, "name": "tuned", **x} for name, x in best.items() if x]
        print("The winners, on fresh seeds", file=sys.stderr)
        test = replace(fresh, variants=tuple(variants))
        results = Runner(test, self._folder / f"test-{trials}").run()
        for job, error in results.failures:
            raise ValueError(f"{job} failed: {error}") from error
        tuned = Tuned(best, results.records, found, results.rows)
        write(tuned, fresh, sorted(self._presets), self._folder)
        return tuned

    def _study(self) -> Any:
        optuna = self._optuna
        # Both switches are named, since their defaults differ between Optuna's releases.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            sampler = optuna.samplers.TPESampler(
                seed=self._given.seed,
                n_startup_trials=_RANDOM_TRIALS,
                constant_liar=True,
                multivariate=False,
            )
        return optuna.create_study(direction="maximize", sampler=sampler)

    def _ask(self, planner: str, study: Any, number: int) -> _Open:
        asked, space = study.ask(), self._spaces[planner] if number else {}
        trial = _Open(planner, asked, {name: _suggest(asked, name, x) for name, x in space.items()})
        try:
            for preset in self._presets:
                make_config(self._given.entry(planner), preset, self._fixed | trial.settings)
        except ValueError as error:
            _fail(trial, error)
        return trial

    def _play(self, wave: list[_Open]) -> None:
        """Half of the episodes, and the rest for the trials that are among the better half."""
        self._score(wave, self._first)
        if self._first != self._episodes:
            for trial in _alive(wave):
                trial.asked.report(trial.score, step=1)
                self._halfway[trial.planner].append(trial.score or 0)
            for trial in _alive(wave):
                if (trial.score or 0) < median(self._halfway[trial.planner]):
                    trial.state = "pruned"
            self._score(wave, self._episodes)

    def _score(self, wave: list[_Open], episodes: dict[str, int]) -> None:
        if not (alive := _alive(wave)):
            return
        variants = [{"planner": trial.planner, **trial.settings} for trial in alive]
        if self._given.match == "time":  # whose time all the others get
            variants.append({"planner": leader(self._given.planners)})
        settings = self._settings(episodes=episodes, variants=variants, batch=self._batch)
        results = Runner(replace(settings, reference=None), self._folder / "trials").run()
        for trial in alive:
            label = arm_label(settings.entry(trial.planner), trial.settings, {})
            own, returns = (trial.planner, label), defaultdict[str, list[float]](list)
            for record in results.records:
                if (record["planner"], record.get("variant", "")) == own:
                    returns[record["task"]].append(record["return"])
            if sum(map(len, returns.values())) == sum(episodes.values()):
                self._weights = self._weights or _task_weights(returns)
                trial.score = fmean(self._weights[task] * fmean(x) for task, x in returns.items())
            else:
                failed = (
                    x for job, x in results.failures if (job.arm.planner, job.arm.variant) == own
                )
                _fail(trial, next(failed, None) or results.failures[0][1])

    def _settings(self, **changes: Any) -> Settings:
        return replace(self._given, study=True, config=self._fixed, **changes)


def _task_weights(returns: Mapping[str, list[float]]) -> dict[str, float]:
    """Measure tasks of unlike scales in units of the first trial's largest return on each."""
    alike = scales.are_alike(returns)
    return {task: 1 if alike else 1 / (max(map(abs, x)) or 1) for task, x in returns.items()}


def _suggest(asked: Any, name: str, given: Any) -> Any:
    if isinstance(given, list):
        return asked.suggest_categorical(name, given)
    low, high = given
    log = 0 < 5 * low <= high
    if isinstance(low, int):
        return asked.suggest_int(name, low, high, log=log)
    return min(max(float(f"{asked.suggest_float(name, low, high, log=log):.3g}"), low), high)


def _alive(wave: list[_Open]) -> list[_Open]:
    return [trial for trial in wave if trial.state == "complete"]


def _fail(trial: _Open, error: Exception) -> None:
    trial.score, trial.state = None, "failed"
    print(f"cmcgs: a trial of {trial.planner} failed: {error}", file=sys.stderr)


def _winner(planner: str, trials: list[Trial]) -> dict[str, Any]:
    complete = [x for x in trials if x.planner == planner and x.state == "complete"]
    if not complete:
        raise ValueError(f"every trial of {planner} failed; their errors are above")
    return max(complete, key=lambda trial: trial.score or 0).settings
