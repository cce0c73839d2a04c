"""Ward's Triton kernels: on a GPU if there is one, and else in the interpreter."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from clustering.test_ward import KINDS, normal, scipy_labels

from cmcgs_torch.clustering import merging, merging_cuda, ward


def labels(device, *given):
    return merging_cuda.labels(*(x.to(device) for x in given)).cpu()


@pytest.mark.triton
@pytest.mark.parametrize("kind", KINDS)
def test_they_give_scipys_partition(kind, kernel_device):
    count = 24 if kernel_device == "cpu" else 180
    points = KINDS[kind](normal(1, 180, 4))[:, -count:]
    found = labels(kernel_device, points, torch.tensor([3]), torch.ones(points.shape[:2]).bool())
    assert found[0].tolist() == scipy_labels(points[0], 3)


@pytest.mark.triton
def test_they_equal_their_twin_with_masks_ties_and_duplicates(kernel_device):
    count = 24 if kernel_device == "cpu" else 700
    points, wanted = (1.5 * normal(6, count, 2)).round(), torch.tensor([2, 1, 999, 6, 3, 2])
    mask = normal(6, count, seed=1) < torch.tensor([-9, 0, 0.5, 1, 9, -9])[:, None]
    points[4], mask[5, 7] = 1, True
    given = points.masked_fill(~mask[..., None], torch.nan), wanted, mask
    assert torch.equal(labels(kernel_device, *given), merging.labels(*given))


@pytest.mark.triton
def test_programs_that_run_at_once_share_a_problem(kernel_device, monkeypatch):
    """With small tiles. The interpreter runs its programs one by one, so here they get threads."""
    monkeypatch.setattr(merging_cuda, "ROWS", 4)
    monkeypatch.setattr(merging_cuda, "COLUMNS", 16)
    workers = in_threads(monkeypatch) if kernel_device == "cpu" else None
    points = normal(2, 22, 34)
    found = labels(kernel_device, points, torch.tensor([4, 2]), torch.ones(2, 22).bool())
    assert found.tolist() == [scipy_labels(points[0], 4), scipy_labels(points[1], 2)]
    assert workers is None or len(workers) > 4


def in_threads(monkeypatch):
    """Run the programs of Ward's second launch at once. Gives those that took a tile."""
    from triton.runtime import interpreter

    from cmcgs_torch.clustering import merging_triton

    builder, own, workers = interpreter.interpreter_builder, threading.local(), set()
    place = property(lambda _: own.place, lambda _, x: setattr(own, "place", x))
    monkeypatch.setattr(type(builder), "grid_idx", place, raising=False)
    program, find = merging_triton.cluster.rewrite(), merging_triton._find_nearest

    def all_at_once(**arguments):
        def run(number):
            own.place = (number, 0, 0)
            program(**arguments)

        if not own.place[0]:
            with ThreadPoolExecutor(count := builder.grid_dim[0]) as pool:
                list(pool.map(run, reversed(range(count))))

    def executor(self, function, *given, real=interpreter.GridExecutor.__init__):
        real(self, function, *given)
        if function is program:
            # The executor reads its function's arguments and globals, so only the code differs.
            names = ", ".join(self.arg_names)
            passed = ", ".join(f"{name}={name}" for name in self.arg_names)
            self.fn = eval(
                f"lambda {names}: run({passed})", {**program.__globals__, "run": all_at_once}
            )

    monkeypatch.setattr(interpreter.GridExecutor, "__init__", executor)
    monkeypatch.setattr(
        merging_triton, "_find_nearest", lambda *x: workers.add(own.place) or find(*x)
    )
    return workers


@pytest.mark.cuda
def test_on_a_gpu_they_pass_their_first_check():
    assert ward.prepare_ward(torch.device("cuda"))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(lambda *given: given[-1].long(), "labels differ"), (lambda *_: 1 / 0, "division by zero")],
)
def test_a_kernel_that_fails_its_first_check_is_not_used(fault, cause, monkeypatch):
    check, cpu = ward._checked_kernel.__wrapped__, torch.device("cpu")
    monkeypatch.setattr(merging_cuda, "labels", fault)
    with pytest.warns(RuntimeWarning, match=f"runs in torch: .*{cause}"):
        assert check(cpu) is None
    monkeypatch.setattr(merging_cuda, "labels", merging.labels)
    assert check(cpu) is merging.labels
