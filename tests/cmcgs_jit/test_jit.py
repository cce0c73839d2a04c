"""Compiling and caching the kernels, on other CPUs, and without them."""

import os
import shutil
import subprocess
import sys

import pytest
import torch
from fakes import ROOT, drift

from cmcgs_jit import target
from cmcgs_torch import CEM, CEMConfig
from cmcgs_torch.core.roots import Roots

PLAN = """
import torch
from cmcgs_torch import CEM, CEMConfig
config = CEMConfig(budget=200, time_limit=0.5)
plan = CEM(lambda s, a: (s, a[:, 0]), [-1], [1], config=config, seed=0).plan(torch.zeros(1, 1))
print(plan.model_steps.item(), plan.expected_return.item() > 0)
"""
NOTICE = "compiling CPU kernels"


def start(code, *arguments, cwd=ROOT, **variables):
    command = [sys.executable, "-c", code, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=cwd, env=os.environ | variables, **pipes)


def finish(process):
    out, error = process.communicate()
    assert process.returncode == 0, out + error
    return out.strip(), error


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for name in ("cmcgs_jit", "cmcgs_torch"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


@pytest.mark.slow
def test_workers_compile_at_once_outside_their_time_and_an_edit_is_noticed(install):
    results = list(map(finish, [start(PLAN, cwd=install) for _ in range(2)]))
    assert [out for out, _ in results] == ["192 True"] * 2
    assert max(error.count(NOTICE) for _, error in results) == 1

    for suffix in ("nbc", "nbi"):  # a damaged cache is compiled anew, once
        os.truncate(next(install.rglob(f"*_all_finite*.{suffix}")), 40)
        assert NOTICE in finish(start(PLAN, cwd=install))[1]
    assert finish(start(PLAN, cwd=install)) == ("192 True", "")

    # In another file than the kernel's, where Numba does not look. Every state now seems finite.
    vectors = install / "cmcgs_jit/vectors.py"
    old = "lambda b, value: b.bitcast(value, ir.IntType(x.bitwidth))"
    vectors.write_text(vectors.read_text().replace(old, "lambda b, value: _I32(0)"))
    code = "import cmcgs_torch.core.rollout.stats_cpu as t\n"
    code += "print(t._all_finite(t.np.float32(['nan'])))"
    assert finish(start(code, cwd=install))[0] == "True"


@pytest.mark.slow
def test_nowhere_to_write_only_costs_the_cache(install):
    (install / "cmcgs_torch/core/__pycache__").touch()  # which stops root too
    (nowhere := install / "file").touch()
    out, error = finish(start(PLAN, cwd=install, HOME=str(nowhere), XDG_CACHE_HOME=str(nowhere)))
    assert (out, error.count(NOTICE)) == ("192 True", 1)


def test_without_numba_the_torch_code_runs_and_the_doctor_says_why():
    code = f"""
import sys
sys.modules["numba"] = None
{PLAN}
import planet
from cmcgs_torch.cli import doctor
print(planet.load("cheetah-run").precision)
print(next(x for x in doctor.examine() if "kernels" in x.name))
"""
    out = finish(start(code))[0]
    assert out.startswith("192 True\nfp32")
    assert "slower torch code: Numba does not load" in out


def test_the_switch_takes_ordinary_words_and_no_others(monkeypatch):
    planner = CEM(drift, [-1, -1], [1, 1], config=CEMConfig(budget=100))
    space = planner._bounds.space(torch.float32, torch.device("cpu"))
    for word, on in {"0": False, "Off": False, " false": False, "1": True, "": True}.items():
        monkeypatch.setenv("CMCGS_KERNELS", word)
        backend = planner._decision(Roots.of(torch.zeros(1, 2)), space, None).problem.backend
        assert bool(backend.kernels) == on
    monkeypatch.setenv("CMCGS_KERNELS", "numba")
    with pytest.raises(ValueError, match="CMCGS_KERNELS is 'numba'"):
        planner(torch.zeros(1, 2))


@pytest.mark.long
def test_generic_vectors_of_the_widest_size_pass_the_twins_tests(tmp_path):
    """The code that Arm gets, in the layout that AVX-512 gets."""
    code = """
import sys, pytest, cmcgs_jit.target
cmcgs_jit.target.LANES = 32
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "tests/search/test_kernels.py"]))
"""
    variables = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert " passed" in finish(start(code, **variables))[0]


@pytest.mark.skipif(not target.TRIPLE.startswith("x86"), reason="LLVM has only this CPU's back end")
@pytest.mark.parametrize(
    ("features", "wanted"),
    [
        ("+avx2", "vpmaddubsw.*ymm"),
        ("+avx2,+avxvnni", "vpdpbusd.*ymm"),
        ("+avx2,+avx512f,+avx512bw", "vpmaddubsw.*zmm"),
        ("+avx2,+avx512f,+avx512bw,+avx512vnni", "vpdpbusd.*zmm"),
    ],
)
def test_the_dot_product_compiles_to_each_x86s_own_instruction(features, wanted):
    code = """
import re, sys
from llvmlite import binding, ir
import cmcgs_jit.target as target
target.AVX2, target.AVX512, target.VNNI = True, "512" in sys.argv[1], "vnni" in sys.argv[1]
target.LANES = 32 if target.AVX512 else 16
from cmcgs_jit import vectors
kind = vectors._INTS.llvm
function = ir.Function(ir.Module(), ir.FunctionType(kind, [kind] * 5), "dot")
builder = ir.IRBuilder(function.append_basic_block())
builder.ret(vectors._dot_x86(builder, *function.args))
machine = binding.Target.from_default_triple().create_target_machine("x86-64", sys.argv[1])
module = binding.parse_assembly(str(function.module))
module.verify()
print(len(re.findall(sys.argv[2], machine.emit_assembly(module))))
"""
    assert finish(start(code, features, wanted))[0] == "4"
