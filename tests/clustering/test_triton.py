"""Ward's Triton kernels, as far as they can be tested without a GPU."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from test_ward import KINDS, normal, scipy_labels

from cmcgs_torch.clustering import merging, merging_cuda, ward

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")


def check_the_kernel(device, count):
    for kind in KINDS.values():
        points, wanted = kind(normal(1, 180, 4))[:, -count:], torch.tensor([3])
        mask = torch.ones(points.shape[:2], dtype=torch.bool)
        found = merging_cuda.labels(*(x.to(device) for x in (points, wanted, mask)))
        assert found[0].tolist() == scipy_labels(points[0], 3)
    points = (1.5 * normal(5, count, 2)).round()  # ties and duplicates
    points[4], wanted = 1, torch.tensor([2, 1, 999, 6, 3])
    mask = normal(5, count, seed=1) < torch.tensor([-9, 0, 0.5, 1, 9])[:, None]
    given = points.masked_fill(~mask[..., None], torch.nan), wanted, mask
    assert torch.equal(
        merging_cuda.labels(*(x.to(device) for x in given)).cpu(), merging.labels(*given)
    )


@needs_triton
def test_in_the_interpreter_it_equals_scipy_and_its_twin():
    code = "import test_triton; test_triton.check_the_kernel('cpu', 24)"
    variables = os.environ | {"TRITON_INTERPRET": "1"}
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=variables, check=True
    )


@pytest.mark.cuda
@pytest.mark.parametrize("count", [24, 180])
def test_on_a_gpu_it_equals_scipy_and_its_twin(count):
    check_the_kernel("cuda", count)
    assert ward.prepare_ward(torch.device("cuda"))


@needs_triton
@pytest.mark.parametrize("generation", [70, 75, 80, 86, 90])
def test_it_compiles_with_its_barriers(generation, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    from cmcgs_torch.clustering.merging_triton import merge, write_costs

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kinds = {"points": "*fp32", "mask": "*i1", "costs": "*fp64", "BLOCK": "constexpr"}
    kinds |= dict.fromkeys(["wanted", "links", "found"], "*i64")
    for function in (write_costs, merge):
        signature = {name: kinds.get(name, "i32") for name in function.arg_names}
        source = triton.compiler.ASTSource(function, signature, {"BLOCK": 512})
        compiled = triton.compile(source, target=GPUTarget("cuda", generation, 32))
        assert compiled.asm["cubin"]
    assert compiled.asm["ttir"].count("barrier") >= 8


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
