"""The CPU that Numba compiles for. NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can name another."""

from numba.core.registry import cpu_target

TRIPLE, NAME, FEATURES = cpu_target.target_context.codegen().magic_tuple()
_HAS = {flag[1:] for flag in FEATURES.split(",") if flag.startswith("+")}

AVX2 = "avx2" in _HAS
AVX512 = {"avx512f", "avx512bw"} <= _HAS
VNNI = ("avx512vnni" if AVX512 else "avxvnni") in _HAS

LANES = 32 if AVX512 else 16  # of a `Vector`: two registers on x86, and four on Arm


def describe() -> str:
    vectors = "AVX-512" if AVX512 else "AVX2" if AVX2 else "generic vectors"
    return vectors + " with VNNI" * VNNI
