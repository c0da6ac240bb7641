"""Links a compiled kernel and all that it calls into one function, for one pattern.

It starts from the LLVM code that Numba keeps of each, so no Python is compiled again. The function
makes new references on its stack, as the pattern says, and calls the kernel with them.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary

from aoi_core.compiling.calls import ASKER, REACHED
from aoi_core.compiling.layouts import ReferenceType
from aoi_core.compiling.tailoring.patterns import Copy, Offset, Pattern

_WORD, _ADDRESS = cgutils.intp_t, cgutils.voidptr_t
_UNREACHED = "unreached"  # stands for a function that this process has not called
_CLEANING = ("global_opt", "always_inliner", "sroa", "sccp", "simplify_cfg", "instruction_combine")
_DEEPEST = 4  # calls by address, one within the other

IS_POSSIBLE = all(
    hasattr(getattr(binding, "ModulePassManager", None), f"add_{name}_pass") for name in _CLEANING
) and hasattr(binding, "create_pass_builder")
"""Numba before 0.62 has an llvmlite without these passes. The general kernels then do the work."""


def linked(name: str, kernel: Any, given: Sequence[Any], pattern: Pattern) -> Any:
    """A Numba library whose function `name` can be called in place of the compiled `kernel`.

    `given` says what each argument is: a `ReferenceType` for a reference or its address, a compiled
    function for its address, or None for any number. Returns None if the pattern leaves open
    whether the kernel calls a function that it has not called yet.
    """
    context, callees = kernel.target_context, [f for f in given if hasattr(f, "library")]
    library = _Library(context.codegen(), name)
    caller = library.create_ir_module(name)
    _define_caller(caller, name, kernel, given, pattern)
    parts = [_inlinable(compiled) for compiled in (kernel, *callees)]
    linked_labels: set[str] = set()
    for part in parts:  # which grows
        for label in _answer_askers(caller, part) - linked_labels:
            linked_labels.add(label)
            parts.append(_inlinable(REACHED[label]))
    module = binding.parse_assembly(str(caller))
    for part in parts:
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != name:
            value.linkage = "internal"
    module.verify()  # which raises, where the optimiser would end the process
    _optimise(module, name, context.codegen()._tm)
    if any(function.name == _UNREACHED for function in module.functions):
        return None
    library.enable_object_caching()
    library.add_llvm_module(module)
    library.finalize()
    return library


def _define_caller(
    module: Any, name: str, kernel: Any, given: Sequence[Any], pattern: Pattern
) -> None:
    callee = _declared(module, kernel)
    function = ir.Function(module, callee.ftype, name)
    builder, rows = ir.IRBuilder(function.append_basic_block()), iter(pattern)
    arguments = list(function.args)  # two for the result and the error, and then the kernel's
    copies: dict[Copy, tuple[Any, Any, Any]] = {}  # the original, ours and their bytes
    for place, what in enumerate(given, 2):
        if isinstance(what, ReferenceType):
            is_number = arguments[place].type == _WORD
            words = arguments[place]
            words = builder.inttoptr(words, _WORD.as_pointer()) if is_number else words
            words = _known_words(builder, words, next(rows), copies)
            arguments[place] = builder.ptrtoint(words, _WORD) if is_number else words
        elif what is not None:
            arguments[place] = builder.ptrtoint(_declared(module, what), _WORD)
    status = builder.call(callee, arguments)
    for original, ours, size in copies.values():
        cgutils.raw_memcpy(builder, original, ours, size, 1)
    builder.ret(status)


def _known_words(builder: Any, words: Any, row: Sequence[Any], copies: dict[Copy, Any]) -> Any:
    """A reference like `words`, of which LLVM knows all that `row` says."""
    known = builder.alloca(_WORD, len(row))

    def word(reference: Any, place: int, kind: Any = _WORD) -> Any:
        return builder.bitcast(builder.gep(reference, [_WORD(place)]), kind.as_pointer())

    def value(place: int) -> Any:
        if row[place] is not None:
            return _WORD(row[place])
        loaded = builder.load(word(words, place))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    for place, what in enumerate(row):
        if isinstance(what, Offset):
            first = builder.load(word(words, what.word, _ADDRESS))
            builder.store(builder.gep(first, [_WORD(what.distance)]), word(known, place, _ADDRESS))
            continue
        if not isinstance(what, Copy):
            builder.store(value(place), word(known, place))
            continue
        if what not in copies:
            original = builder.load(word(words, place, _ADDRESS))
            ours = builder.alloca(ir.IntType(8), what.room)
            ours.align, size = 64, builder.mul(value(place + 1), _WORD(what.row_size))
            cgutils.raw_memcpy(builder, ours, original, size, 1)
            copies[what] = original, ours, size
        builder.store(copies[what][1], word(known, place, _ADDRESS))
    return known


def _declared(module: Any, compiled: Any) -> Any:
    kind = compiled.target_context.call_conv.get_function_type(types.none, compiled.signature.args)
    return cgutils.get_or_insert_function(module, kind, compiled.fndesc.llvm_func_name)


def _inlinable(compiled: Any) -> Any:
    """Its code, without what held while it was general. llvmlite can change that only as text.

    Every function of `pipelines.ShortLoops` or `pipelines.KeptAsWritten` has one of the attributes.
    """
    text = str(compiled.library._get_module_for_linking())
    text = re.sub(r", !(?:invariant\.load|llvm\.loop) !\d+", "", text)  # the words are now written
    text = re.sub(r" (?:optsize|noimplicitfloat|noinline|inlinehint)\b", " alwaysinline", text)
    return binding.parse_assembly(text.replace(f"fastcc i64 @{ASKER}", f"i64 @{ASKER}"))


def _answer_askers(caller: Any, part: Any) -> set[str]:
    """Replace the functions by which `part` finds its callees. Returns the known ones' labels."""
    labels = set()
    for asker in part.functions:
        if not asker.name.startswith(ASKER):
            continue
        asker.linkage, label = "linkonce_any", asker.name.partition(".")[0]
        labels |= {label} & REACHED.keys()
        if asker.name not in caller.globals:
            answer = ir.Function(caller, ir.FunctionType(_WORD, ()), asker.name)
            answer.attributes.add("alwaysinline")
            builder = ir.IRBuilder(answer.append_basic_block())
            if label in REACHED:
                builder.ret(builder.ptrtoint(_declared(caller, REACHED[label]), _WORD))
            else:
                builder.call(cgutils.get_or_insert_function(caller, answer.ftype, _UNREACHED), ())
                builder.ret(_WORD(0))
    return labels


def _optimise(module: Any, name: str, machine: Any) -> None:
    """First bring the constants to every loop. Then unroll only the loops of a known length."""

    def builder(*, unrolls: bool) -> Any:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling, options.loop_interleaving = unrolls, False
        options.loop_vectorization, options.slp_vectorization = True, True
        return binding.create_pass_builder(machine, options)

    cleaning = binding.create_new_module_pass_manager()
    for step in _CLEANING * _DEEPEST:
        getattr(cleaning, f"add_{step}_pass")()
    cleaning.run(module, builder(unrolls=False))
    unrolling, rest = builder(unrolls=True), builder(unrolls=False)
    unrolling.getFunctionPassManager().run(module.get_function(name), unrolling)
    rest.getModulePassManager().run(module, rest)


class _Library(JITCodeLibrary):
    """For a module that is optimised already, and that nothing links in."""

    def _optimize_functions(self, module: Any) -> None: ...

    def _optimize_final_module(self) -> None: ...
