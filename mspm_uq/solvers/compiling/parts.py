"""Makes numba treat the functions that a kernel calls as parts of that kernel.

Left alone, numba optimises and emits machine code for each function with all that it calls, at every
level of the call tree, and then inlines cold code into hot loops. A part is only kept for linking,
and stays a call unless it is marked as inlined. That halves the time to compile. Kernels are
also loaded from the cache without the compiler.

This reaches into numba's internals, so it is used only with the version that it was tested on. Other
versions give the same numbers, more slowly.
"""

from __future__ import annotations

from typing import Any

import numba

TESTED_NUMBA = (0, 68)
_IDLE_PASSES = ("inline_closure_likes", "inline_overloads", "nopython_rewrites", "with_lifting")
"""They look for closures, array expressions and the like, which no part has."""


def part_options() -> dict[str, Any]:
    if numba.version_info.short != TESTED_NUMBA:
        return {}
    from llvmlite import binding
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class Part(JITCodeLibrary):
        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration and "alwaysinline" not in function.attributes:
                    function.attributes.add("noinline")
                    # Our loops are short. Unrolling them, or vectorising them unasked, only slows them.
                    function.attributes.add("optsize")
                    function.attributes.add("noimplicitfloat")
            super().add_ir_module(module)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            # Numba writes to each function's environment variable, so those alone are emitted.
            whole = self._final_module  # type: ignore[has-type]
            names = [variable.name for variable in whole.global_variables if "NumbaEnv" in variable.name]
            self._final_module = binding.parse_assembly(
                "\n".join(f'@"{n}" = common global ptr null' for n in names)
            )
            super()._finalize_final_module()
            self._final_module = whole

    class PartCompiler(Compiler):
        def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
            super().__init__(typing, target, Part(target.codegen(), "part"), *rest)

        def define_pipelines(self) -> list[Any]:
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
            pipeline.finalize()
            return [pipeline]

    return {"pipeline_class": PartCompiler}


def load_lightly(dispatcher: Any) -> None:
    """Numba imports its whole compiler before it reads its cache, which is a fifth of a small run.

    A kernel that allocates nothing needs none of that. If it is not in the cache, compiling imports it.
    """
    if numba.version_info.short == TESTED_NUMBA:
        dispatcher._cache.load_overload = dispatcher._cache._load_overload
