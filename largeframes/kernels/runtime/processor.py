"""The vector registers of the processor that numba compiles for."""

import platform

import numba
from llvmlite.binding import get_host_cpu_features


def _register_bytes() -> int:
    listed = numba.config.CPU_FEATURES
    if listed is None:
        try:
            listed = get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
        except RuntimeError:  # LLVM does not know this processor
            listed = ""
    features = set(listed.split(","))
    return 64 if "+avx512f" in features else 32 if features & {"+avx", "+avx2"} else 16


REGISTER_BYTES = _register_bytes()
REGISTERS = 32 if REGISTER_BYTES == 64 or platform.machine() in ("arm64", "aarch64") else 16
