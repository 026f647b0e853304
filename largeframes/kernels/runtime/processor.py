"""The vector registers of the processor that numba compiles for."""

import platform

import numba
from numba.core.codegen import get_host_cpu_features

_given = numba.config.CPU_FEATURES
_features = set((get_host_cpu_features() if _given is None else _given).split(","))

REGISTER_BYTES = 64 if "+avx512f" in _features else 32 if _features & {"+avx", "+avx2"} else 16
REGISTERS = 32 if REGISTER_BYTES == 64 or platform.machine() in ("arm64", "aarch64") else 16
