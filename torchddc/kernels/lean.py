"""Options that halve the time to compile, through Numba's private classes."""

from typing import Any

from numba import none
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.untyped_passes import IRProcessing
from numba.extending import intrinsic


class _Small(FunctionPass):
    """Begins a function with ``_keep_small()``, which tells LLVM not to expand or inline it."""

    _name = "torchddc_small"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        block = state.func_ir.blocks[min(state.func_ir.blocks)]
        place = block.loc
        name, result = (block.scope.redefine(text, place) for text in ("$small", "$none"))
        block.prepend(ir.Assign(ir.Expr.call(name, (), (), place), result, place))
        block.prepend(ir.Assign(ir.Global("_keep_small", _keep_small, place), name, place))
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


register_pass(mutates_CFG=False, analysis_only=False)(_Small)


@intrinsic
def _keep_small(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for attribute in ("optsize", "noinline"):
            builder.function.attributes.add(attribute)
        return context.get_dummy_value()

    return none(), generate


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Small, IRProcessing)
        passes.finalize()
        return [passes]


def options(called_by_python: bool, limited: bool) -> dict[str, Any]:
    """No wrapper that goes unused. A ``limited`` function also has no arrays of its own, and is
    neither inlined nor unrolled.
    """
    chosen: dict[str, Any] = {"no_cfunc_wrapper": True}
    if not called_by_python:
        chosen["no_cpython_wrapper"] = True
    if limited:
        chosen["_nrt"] = False
        chosen["pipeline_class"] = _Compiler
    return chosen
