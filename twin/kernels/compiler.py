"""How a kernel becomes machine code. All use of numba's private members is here.

Left alone, numba optimises every function, gives it two wrappers, makes machine code of it and caches it, and then
does all that again inside each caller. Here a function is only translated into LLVM's language, as a *part*. When
Python calls one, it is linked with the parts that it reaches, and the whole is optimised and cached once.

Each further short cut here saves at least a tenth of the time to compile, or to run a simulation.
"""

import collections
import copy
import functools
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba import extending
from numba.core import cgutils, codegen, compiler, errors, event, ir, lowering, serialize, typed_passes, types, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import default_manager
from numba.core.datamodel.models import DataModel
from numba.core.imputils import user_function
from numba.core.registry import CPUDispatcher
from numba.core.untyped_passes import InlineClosureLikes

from twin.kernels.cache import Entry
from twin.kernels.sources import source_digest

_Types = tuple[Any, ...]

# Expressions that can give an array, and never make a new one.
_VIEWS = {"getattr", "build_tuple", "exhaust_iter", "getiter", "iternext", "pair_first", "cast", "null"}


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that Python and other kernels can call. `options` are those of `numba.njit`."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, targetoptions={"nopython": True, **options})
        self._source = source_digest(function.__module__)
        self._parts: dict[_Types, Any] = {}

    def compile(self, arguments: _Types) -> Any:
        """What Python calls for these types of argument: from memory, from the cache, or compiled now."""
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
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        key = self._source, versions, self.targetctx.codegen().magic_tuple(), [*map(_describe, arguments)]
        entry = Entry(f"{self.__module__}.{self.__name__}", repr((self.func_code.co_firstlineno, key)))
        if (stored := entry.read()) is None:
            details = {"dispatcher": self, "args": arguments, "return_type": None}
            with event.trigger_event("numba:compile", data=details), entry.claimed():
                if (stored := entry.read()) is None:
                    built = self._build(arguments)
                    if not built.library.has_dynamic_globals:  # addresses that only this process knows
                        entry.write(serialize.dumps((built._reduce(), built.environment.consts)))
                    return built
        self._cache_hits[arguments] += 1
        reduced, constants = pickle.loads(stored)
        loaded = compiler.CompileResult._rebuild(self.targetctx, *reduced)
        # A caller that was loaded earlier has brought this environment, without what a result needs to reach Python.
        loaded.environment.consts[: len(constants)] = constants
        return loaded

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
            library = _PartLibrary(self.targetctx.codegen(), self.__name__)
            pipeline = _Compiler(_remembering(self.typingctx), self.targetctx, library, arguments, None, flags, {})
            part = pipeline.compile_extra(self.py_func)._replace(type_annotation=None, metadata=None)
            part.fndesc.typemap = part.fndesc.calltypes = None  # these hold much memory, and are done with
            self.targetctx.insert_func_defn([(user_function(part.fndesc, [library]), part.fndesc, arguments)])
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


@functools.cache
def _remembering(context: Any) -> Any:
    """A typing context that works out each operation's type once. numba's does so at every use, several times."""
    known: dict[Any, Any] = {}

    def resolve(function: Any, arguments: _Types, keywords: dict[str, Any]) -> Any:
        if keywords or not all(isinstance(kind, types.Type) for kind in arguments):
            return context.resolve_function_type(function, arguments, keywords)
        key = function, *arguments
        if known.get(key) is None:
            known[key] = context.resolve_function_type(function, arguments, keywords)
        return known[key]

    remembering = copy.copy(context)
    remembering.resolve_function_type = resolve
    return remembering


class _PartLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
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
                if not isinstance(library, _PartLibrary):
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
        # Loops are short, over particles or cells. Unrolling them takes a third of LLVM's time, and gains nothing.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.loop_unrolling, tuning.loop_interleaving = True, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Reference(types.Type):  # type: ignore[misc]
    """A named tuple as an argument. numba would copy each field of each array in it, hundreds for a filter's state."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def key(self) -> Any:
        return self.target


@extending.register_model(_Reference)
class _ReferenceModel(DataModel):  # type: ignore[misc]
    """The tuple itself inside a function, and its address in a call."""

    def get_value_type(self) -> Any:
        return self.inner_models()[0].get_value_type()

    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return getattr(value, "address", None) or cgutils.alloca_once_value(builder, value)

    def from_argument(self, builder: Any, address: Any) -> Any:
        return _load(builder, address)

    def inner_models(self) -> list[Any]:
        return [self._dmm[self.fe_type.target]]

    def traverse(self, builder: Any) -> list[Any]:
        return [(self.fe_type.target, lambda value: value)]


@extending.unbox(_Reference)  # type: ignore[untyped-decorator]
def _unbox_reference(kind: _Reference, value: Any, unboxing: Any) -> Any:
    return unboxing.unbox(kind.target, value)


def _load(builder: Any, address: Any) -> Any:
    """A value that remembers where it is. A tuple never changes, so it can be passed on without a copy."""
    value = builder.load(address)
    value.address = address
    return value


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Passes named tuples by reference, and uses arguments where they are: the caller keeps them alive."""

    def init(self) -> None:
        super().init()
        self.fndesc.argtypes = tuple(
            _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind for kind in self.fndesc.argtypes
        )
        assignments = list(_assignments(self.func_ir))
        counts = collections.Counter(found.target.name for found in assignments)
        self._unchanged = {
            found.target.name: found.value.index
            for found in assignments
            if isinstance(found.value, ir.Arg)
            and counts[found.target.name] == 1
            and self.typeof(found.target.name) == self.typeof(f"arg.{found.value.name}")
        }

    def pre_lower(self) -> None:
        super().pre_lower()
        for kind, value in zip(self.fndesc.argtypes, self.fnargs, strict=True):
            if isinstance(kind, _Reference):  # these promises let LLVM read a field once, before a loop
                for promise in ("noalias", "captures(none)"):
                    value.address.add_attribute(promise)
                value.address.attributes.dereferenceable = self.context.get_abi_sizeof(value.type)
                value.address.attributes.align = self.context.get_abi_alignment(value.type)

    def lower_inst(self, statement: Any) -> None:
        if not (isinstance(statement, ir.Assign) and statement.target.name in self._unchanged):
            super().lower_inst(statement)

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt and name not in self._unchanged and _holds_memory(self.typeof(name)):
            super().delvar(name)

    def loadvar(self, name: str) -> Any:
        return self.fnargs[self._unchanged[name]] if name in self._unchanged else super().loadvar(name)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if expression.op == "getattr" and isinstance(owner := self.typeof(expression.value.name), types.BaseNamedTuple):
            address = getattr(self.loadvar(expression.value.name), "address", None)
            place = owner.fields.index(expression.attr) if expression.attr in owner.fields else None
            if address is not None and place is not None and owner[place] == kind:
                field = _load(self.builder, cgutils.gep_inbounds(self.builder, address, 0, place))
                self.incref(kind, field)
                return field
        return super().lower_expr(kind, expression)


@functools.cache
def _holds_memory(kind: Any) -> bool:
    return bool(default_manager[kind].contains_nrt_meminfo())


def _assignments(function: Any) -> Iterator[Any]:
    return (found for block in function.blocks.values() for found in block.find_insts(ir.Assign))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    """Leaves out reference counting where a function only borrows its caller's arrays."""

    _name = "packtwin_lowering"
    lowering_class = _Lower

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

    def is_view(value: Any) -> bool:
        if not isinstance(value, ir.Expr):
            return True
        if value.op in ("getitem", "static_getitem"):
            index = state.calltypes[value].args[1] if state.calltypes.get(value) else types.intp
            indices = index if isinstance(index, types.BaseTuple) else [index]
            return all(isinstance(one, types.Integer | types.IntEnumMember | types.SliceType) for one in indices)
        return value.op in _VIEWS

    return not _holds_memory(state.return_type) and all(
        is_view(found.value) for found in _assignments(state.func_ir) if _holds_memory(state.typemap[found.target.name])
    )


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    """Without the passes that only look for closures and for whole-array expressions to fuse."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        has_closures = any(map(inspect.iscode, self.state.func_id.code.co_consts))
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, name)
            for step, name in pipeline.passes
            if (has_closures or step is not InlineClosureLikes) and step is not typed_passes.NopythonRewrites
        ]
        pipeline.finalize()
        return [pipeline]
