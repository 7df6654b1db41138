"""The processor to compile for."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from llvmlite import binding

CODE_MODEL = "jitdefault"


class Processor(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        offered = self.features.split(",")
        return 64 if "+avx512f" in offered else 32 if "+avx" in offered else 16

    @property
    def has_fma(self) -> bool:
        """Without the instruction, LLVM would call the C library for each fused multiply-add."""
        is_x86 = self.triple.startswith("x86")
        return not is_x86 or {"+avx", "+fma"} <= {*self.features.split(",")}

    def machine(self, level: int = 0) -> Any:
        return binding.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=level, codemodel=CODE_MODEL, jit=True
        )

    def compiled(self, text: str, level: int) -> tuple[Any, Any]:
        """The module at this level of optimisation, and the machine that it is for."""
        machine, module = self.machine(level), binding.parse_assembly(text)
        module.data_layout = str(machine.target_data)
        module.verify()
        if level:
            options = binding.create_pipeline_tuning_options(level)
            builder = binding.create_pass_builder(machine, options)
            builder.getModulePassManager().run(module, builder)
        return module, machine


def host() -> Processor:
    """This one, unless the variables that Numba reads say otherwise."""
    cpu, features = os.getenv("NUMBA_CPU_NAME"), os.getenv("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if (cpu or "").lower() == "generic" else _host_features()
    cpu = binding.get_host_cpu_name() if cpu is None else cpu
    return Processor(binding.get_process_triple(), cpu, features)


def _host_features() -> str:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every system
        return ""
    if os.getenv("NUMBA_ENABLE_AVX", "1").strip() == "0":
        features.update({name: False for name in features if name.startswith("avx")})
    return str(features.flatten())
