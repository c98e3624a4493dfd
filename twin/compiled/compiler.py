"""How a kernel becomes machine code. All use of numba's private members is here.

Left alone, numba optimises every function, gives it two wrappers, makes machine code of it and caches it, and then
does all that again inside each caller. Here a function is only translated into LLVM's language, as a *part*. When
Python calls one, it is linked with the parts that it reaches, and the whole is optimised and cached once.
"""

import contextlib
import gc
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import codegen, compiler, errors, event, ir, serialize, sigutils, typed_passes, types, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.registry import CPUDispatcher

from twin.compiled.cache import Entry
from twin.compiled.sources import source_digest

_Types = tuple[Any, ...]

# Expressions that can give an array, and never make a new one.
_VIEWS = {"getattr", "build_tuple", "exhaust_iter", "getiter", "iternext", "pair_first", "cast", "null"}


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that Python and other kernels can call. `options` are those of `numba.njit`."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, targetoptions={"nopython": True, **options})
        self._source = source_digest(function.__module__)
        self._parts: dict[_Types, Any] = {}

    def compile(self, signature: Any) -> Any:
        """What Python calls for these types of argument: from memory, from the cache, or compiled now."""
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        with global_compiler_lock:
            if arguments not in self.overloads:
                self.add_overload(self._load_or_build(arguments))
            return self.overloads[arguments].entry_point

    def get_call_template(self, args: _Types, kws: dict[str, Any]) -> tuple[Any, Any, _Types, dict[str, Any]]:
        """numba asks this when it finds a call in another kernel."""
        python_signature, arguments = self.fold_argument_types(args, kws)
        part = self._part(tuple(map(_general, arguments)))
        template = typing.make_concrete_template(self.__name__, key=self.__name__, signatures=[part.signature])
        return template, python_signature, arguments, {}

    def get_overload(self, signature: _Types) -> Any:
        """The key under which numba finds the code for such a call."""
        return self._parts[tuple(signature)].fndesc

    def _load_or_build(self, arguments: _Types) -> Any:
        self.targetctx.refresh()
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        key = self._source, versions, self.targetctx.codegen().magic_tuple(), [*map(_describe, arguments)]
        entry = Entry(f"{self.__module__}.{self.__name__}", repr((self.func_code.co_firstlineno, key)))
        if (stored := entry.read()) is None:
            details = {"dispatcher": self, "args": arguments, "return_type": None}
            with event.trigger_event("numba:compile", data=details), entry.claimed():
                if (stored := entry.read()) is None:
                    with _rare_collections():
                        built = self._build(arguments)
                    if not built.library.has_dynamic_globals:  # addresses that only this process knows
                        entry.write(serialize.dumps(built._reduce()))
                    return built
        self._cache_hits[arguments] += 1
        return compiler.CompileResult._rebuild(self.targetctx, *pickle.loads(stored))

    def _build(self, arguments: _Types) -> Any:
        part = self._part(arguments)
        context = part.target_context
        program = _Program(context.codegen(), self.__name__)
        program.enable_object_caching()
        with context.push_code_library(program):
            context.create_cpython_wrapper(program, part.fndesc, part.environment, part.call_helper, release_gil=True)
        program.add_linking_library(part.library)
        entry_point = context.get_executable(program, part.fndesc, part.environment)
        return part._replace(library=program, entry_point=entry_point)

    def _part(self, arguments: _Types) -> Any:
        if arguments not in self._parts:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            library = _Part(self.targetctx.codegen(), self.__name__)
            pipeline = _Pipeline(self.typingctx, self.targetctx, library, arguments, None, flags, {})
            part = pipeline.compile_extra(self.py_func)._replace(type_annotation=None)
            self.targetctx.insert_user_function(part.fndesc, part.fndesc, [library])
            self._parts[arguments] = part
        return self._parts[arguments]


def _general(kind: Any) -> Any:
    """One part serves every constant and enum member. LLVM folds them where it inlines."""
    return kind.dtype if isinstance(kind, types.IntEnumMember) else types.unliteral(kind)


def _describe(kind: Any) -> Any:
    """A type in words that are the same in every process. numba's own leave out a named tuple's fields."""
    if isinstance(kind, types.BaseNamedTuple):
        return kind.instance_class.__module__, kind.instance_class.__name__, kind.fields, [*map(_describe, kind)]
    return [*map(_describe, kind)] if isinstance(kind, types.BaseTuple) else str(kind)


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Compiling makes millions of objects, and Python's collector would go through them again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
    """One function in LLVM's language, without the functions that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """This part with all that it reaches."""
        parts, others = [self], []
        for part in parts:
            for library in part._linking_libraries:
                if not isinstance(library, _Part):
                    others.append(library)
                elif library not in parts:
                    parts.append(library)
        whole = self._final_module.clone()
        for part in parts[1:]:
            whole.link_in(part._final_module, preserve=True)
        # The linker takes from numba's own libraries only what is already wanted, so they come last.
        for library in dict.fromkeys(others):
            whole.link_in(library._get_module_for_linking(), preserve=True)
        return whole


class _Program(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A wrapper for Python and all the parts behind it, as machine code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # With no callers outside, LLVM drops the many fields of a named tuple that a function does not read.
        for function in self._final_module.functions:
            if not function.is_declaration and not function.name.startswith(("_ZN7cpython", "NRT_")):
                function.linkage = "internal"
        super()._optimize_final_module()


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    """Leaves out reference counting where a function only borrows its caller's arrays."""

    _name = "packtwin_lowering"

    def run_pass(self, state: Any) -> Any:
        if _only_borrows(state):
            counting, state.targetctx = state.targetctx, state.targetctx.subtarget(enable_nrt=False)
            try:
                return super().run_pass(state)
            except errors.NumbaError:
                pass  # an operation needs memory of its own, as a copy between slices that may overlap does
            finally:
                state.targetctx = counting
        return super().run_pass(state)


def _only_borrows(state: Any) -> bool:
    """Whether each array in a function is an argument, a constant or a view of one, and none is returned."""

    def holds_memory(kind: Any) -> bool:
        return bool(state.targetctx.data_model_manager[kind].contains_nrt_meminfo())

    def is_view(value: Any) -> bool:
        if not isinstance(value, ir.Expr):
            return True
        if value.op in ("getitem", "static_getitem"):
            index = state.calltypes[value].args[1] if state.calltypes.get(value) else types.intp
            indices = index if isinstance(index, types.BaseTuple) else [index]
            return all(isinstance(one, types.Integer | types.IntEnumMember | types.SliceType) for one in indices)
        return value.op in _VIEWS

    assignments = (found for block in state.func_ir.blocks.values() for found in block.find_insts(ir.Assign))
    return not holds_memory(state.return_type) and all(
        is_view(found.value) for found in assignments if holds_memory(state.typemap[found.target.name])
    )


class _Pipeline(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, name) for step, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
