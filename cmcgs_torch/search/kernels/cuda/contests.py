"""The variants of the search's kernels on a GPU, and the limits of those in CUDA C++."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from cmcgs_jit import gpu
from cmcgs_jit.cuda.program import Program
from cmcgs_torch import clustering
from cmcgs_torch.core import constraints, weights
from cmcgs_torch.core.problem import Problem
from cmcgs_torch.core.rollout import fused
from cmcgs_torch.core.runtime.contest import Contest
from cmcgs_torch.search.adaptive import doubt, feedback, measures
from cmcgs_torch.search.budget import search_width
from cmcgs_torch.search.config import CMCGSConfig
from cmcgs_torch.search.graph import MIN_STATE_STD, node_capacity, top_capacity
from cmcgs_torch.search.phases import refit

_HERE, _CASES = Path(__file__).parent, "cmcgs_torch.search.kernels.cuda.trial_cases"
_WARD = Path(clustering.__file__).with_name("merging.cuh")
_WARD_BYTES, _CENTRE_BYTES = 24, 128  # of shared memory for each point, at most
_WIDEST = {"features": 1 << 16, "actions": 1 << 16}  # so that a layer's indices fit in 32 bits
_NAMES = {"slots": "buffer_size", "nodes": "the most nodes of a layer"}


class Sizes(NamedTuple):
    """All about a search that its kernels are compiled or timed for."""

    roots: int
    width: int
    layers: int
    rollout_length: int
    slots: int
    nodes: int
    top: int
    features: int
    actions: int
    softmax: bool
    feedback: bool
    measures: bool = False

    @classmethod
    def of(cls, config: CMCGSConfig, problem: Problem, features: int) -> "Sizes":
        """Measure the search that a config makes of a problem."""
        return cls(
            roots=problem.num_roots,
            width=search_width(config),
            layers=config.plan_length,
            rollout_length=config.rollout_length,
            slots=config.buffer_size,
            nodes=node_capacity(config),
            top=top_capacity(config),
            features=features,
            actions=len(problem.space.centre),
            softmax=config.bandit == "softmax",
            feedback=config.feedback,
            measures=config.measures,
        )

    def rounded(self) -> "Sizes":
        """Round what no kernel in CUDA C++ is compiled for, so that near sizes share a trial."""
        names = ("roots", "width", "layers", "rollout_length", "slots", "top")
        sizes: Any = {name: gpu.block(x) for name in names if (x := getattr(self, name))}
        return self._replace(**sizes)


def contests(problem: Problem, sizes: Sizes, names: set[str]) -> list[Contest]:
    """List a contest for each of these kernels that a search of these sizes runs."""
    device = problem.space.low.device
    listed = [
        "rollout" in names and _rollout(problem, sizes),
        _backup(device, sizes),
        sizes.nodes > 1 and _widening(device, sizes),
        _refit(device, sizes),
        _contest("deepening", device, sizes, _source("deepen.cu")),
        _learning(device, sizes),
    ]
    return [contest for contest in listed if contest and contest.name in names]


def _rollout(problem: Problem, sizes: Sizes) -> Contest:
    chooser = _source(
        "select.cuh",
        NODES=sizes.nodes,
        FEEDBACK=sizes.feedback,
        GREEDY=sizes.top > 0,
        GUIDED=problem.policy is not None,
        MOST_PUSH=feedback.MOST_PUSH,
    )
    steps = sizes.roots * max(sizes.width, sizes.nodes) * (sizes.layers + sizes.rollout_length)
    limit = _beyond(sizes, nodes=16)
    return fused.contest(problem, chooser, steps, limit, f"{_CASES}:rollout", sizes)


def _backup(device: torch.device, sizes: Sizes) -> Contest:
    source = fused.SCORE_SOURCE + _source("backup.cu", F=sizes.features, A=sizes.actions)
    return _contest("backup", device, sizes, source, _beyond(sizes, slots=1 << 14, **_WIDEST))


def _widening(device: torch.device, sizes: Sizes) -> Contest:
    points = gpu.block(sizes.slots, 32)
    fits = points * (_WARD_BYTES + _CENTRE_BYTES) <= gpu.card(device).shared_memory
    ward = Program.of(_WARD, POINTS=points, F=sizes.features, MAIL=8 * points, CENTRES_SHARED=fits)
    limit = _beyond(sizes, slots=1024, features=32, nodes=512)
    source = ward + _source("widen.cu", NODES=sizes.nodes, A=sizes.actions)
    contest = _contest("widening", device, sizes, source, limit)
    return contest._replace(stricter={"retrace": None})  # a trial's clusters are far from a tie


def _refit(device: torch.device, sizes: Sizes) -> Contest:
    source = _source(
        "refit.cu",
        F=sizes.features,
        A=sizes.actions,
        NODES=sizes.nodes,
        PLACES=gpu.block(sizes.slots, 32),
        SOFTMAX=sizes.softmax,
        FEEDBACK=sizes.feedback,
        MIN_ELITES=refit.MIN_ELITES,
        ELITE_BITS=refit.ELITE_BITS,
        MIN_ACTION_STD=refit.MIN_ACTION_STD,
        MAX_ACTION_STD=refit.MAX_ACTION_STD,
        MIN_STATE_STD=MIN_STATE_STD,
        ROUNDING=refit.ROUNDING,
        OUTLIER=weights.OUTLIER,
        LEAST_ALLOWED=constraints.LEAST_ALLOWED,
        MOST_PUSH=feedback.MOST_PUSH,
    )
    limit = _beyond(sizes, slots=2048, nodes=64, **_WIDEST)
    return _contest("refit", device, sizes, source, limit, has_triton=not sizes.softmax)


def _learning(device: torch.device, sizes: Sizes) -> Contest:
    source = _source(
        "learn.cu",
        F=sizes.features,
        A=sizes.actions,
        FEEDBACK=sizes.feedback,
        MEASURES=sizes.measures,
        LARGEST=feedback.LARGEST,
        RETENTION=feedback.RETENTION,
        PRIOR=feedback.PRIOR,
        FADING=measures.RETENTION,
        CURVED=measures.CURVED,
        RATE=measures.RATE,
        LEAST_NOISE=measures.LEAST_NOISE,
        LEAST_EFFECT=doubt.LEAST_EFFECT,
        LEAST_ALLOWED=constraints.LEAST_ALLOWED,
    )
    limit = _beyond(sizes, features=32, actions=32, layers=1 << 12, slots=1 << 14)
    return _contest("learning", device, sizes, source, limit, has_triton=False)


def _source(file: str, **constants: Any) -> Program:
    return Program.of(_HERE / "graph.cuh", _HERE / file, **constants)


def _contest(
    name: str,
    device: torch.device,
    sizes: Sizes,
    source: Program,
    limit: str | None = None,
    has_triton: bool = True,
) -> Contest:
    """List the ways to run a kernel that has one variant in CUDA C++."""
    variants, case = limit or [gpu.Variant("CUDA C++", source)], (f"{_CASES}:{name}", sizes)
    return Contest.of(name, device, variants, case, has_triton=has_triton)


def _beyond(sizes: Sizes, **limits: int) -> str | None:
    for name, most in limits.items():
        if (size := getattr(sizes, name)) > most:
            what = _NAMES.get(name, f"the number of {name}")
            return f"{what} is {size:,}, and CUDA C++ takes at most {most:,}"
    return None
