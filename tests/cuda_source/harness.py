"""List a planner's kernels for any card, and run each on the inputs of its trial."""

from contextlib import ExitStack
from pkgutil import resolve_name
from unittest import mock

import torch

from cmcgs_jit import gpu
from cmcgs_jit.cuda import emulation
from cmcgs_torch import CMCGS
from cmcgs_torch.core.runtime import agreement, checker, trial
from cmcgs_torch.core.runtime.contest import Contest
from cmcgs_torch.core.runtime.undo import Undo
from cmcgs_torch.core.states import leaves, map_state

SHARED_KB = {75: 64, 80: 163, 86: 99, 89: 99, 90: 227, 100: 227, 120: 99}  # that a block may have


class Listed(BaseException):
    pass


def card(generation):
    return gpu.Card(generation, 132, SHARED_KB[generation] << 10)


def planner_on(world, kind, config, guided=False, **options):
    high = [1] * world.spec.action_size
    options |= {"features": world.features} if kind is CMCGS else {}
    options |= {"policy": world.policy} if guided else {}
    return kind(world.imagine, [-1] * len(high), high, config=config, seed=0, **options)


def contests_of(planner, roots, generation=None):
    """By name, with all the variants that a card of that generation would try."""

    def stop(contests, device):
        raise Listed({x.name: x for x in contests})

    def as_on_a_gpu(name, device, *given, real=Contest.of, **named):
        return real(name, torch.device("cuda"), *given, **named)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(trial, "judge", stop))
        stack.enter_context(mock.patch.object(Contest, "of", as_on_a_gpu))
        stack.enter_context(mock.patch.object(gpu, "cuda_obstacle", lambda device: None))
        if generation:
            stack.enter_context(mock.patch.object(gpu, "card", lambda device: card(generation)))
        try:
            planner(roots)
        except Listed as listed:
            return listed.args[0]


def in_every_order(run, seeds=range(4)):
    """The result of `run()`, which must be the same to the bit however the warps take turns."""
    results = []
    for seed in seeds:
        with mock.patch.object(emulation, "schedule", emulation.schedule._replace(seed=seed)):
            results.append(map_state(torch.clone, run()))
    for other in results[1:]:
        torch.testing.assert_close(
            *map(leaves, (other, results[0])), atol=0, rtol=0, equal_nan=True
        )
    return results[0]


def examined(contest, variant, device, seeds=range(4)):
    """Hold a variant to torch as its trial does, but in this process. Returns its result."""
    results = []

    class Examiner(checker.KernelChecker):
        def kernel(self, pair, *arguments):
            def undone():
                with (undo := Undo()).watching():
                    result = map_state(torch.clone, pair.fast(*arguments))
                undo.undo()
                return result

            agreement.check(pair._replace(**contest.stricter), arguments, watch=True)
            results.append(in_every_order(undone, seeds))
            return results[0]

    function, *arguments = contest.case
    with torch.no_grad():
        resolve_name(function)(Examiner(), variant, device, *arguments)
    return results[0]
