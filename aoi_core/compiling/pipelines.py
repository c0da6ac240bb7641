"""Three ways to put a function through LLVM, beside Numba's own.

If a later Numba no longer calls the methods that they replace, the only loss is time.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkOnlyLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # what callers link in
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which no code is made


class _ShortLoopsLibrary(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        _give_attributes(module, "optsize", "noimplicitfloat")  # no vectors but the explicit ones
        super().add_ir_module(module)


class _KeptAsWrittenLibrary(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        _give_attributes(module, "inlinehint")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        super()._optimize_final_module()


def _give_attributes(module: Any, *names: str) -> None:
    for function in module.functions:
        if not function.is_declaration:
            for name in names:
                function.attributes.add(name)


class _Pipeline(Compiler):
    library: Any

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class LinkOnly(_Pipeline):
    """For a function that is only linked into its callers.

    Numba would optimise it and make machine code of it, and then do both again in each caller.
    """

    library = _LinkOnlyLibrary


class ShortLoops(_Pipeline):
    """For loops of a few turns each. To unroll or vectorise them costs more than it saves."""

    library = _ShortLoopsLibrary


class KeptAsWritten(_Pipeline):
    """For a policy. Tailoring starts from its loops as written, and not as they were vectorised."""

    library = _KeptAsWrittenLibrary
