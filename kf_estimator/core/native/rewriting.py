"""Compiling a captured function so that it means what it means in Python.

Two passes join numba's own. The first reads captured data from the buffer, and accepts the usual
ways to write matrices. The second has integer arithmetic raise where 64 bits would give another
result than Python's.
"""

from __future__ import annotations

import collections
import ctypes
import functools
import inspect
import itertools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir as llvm
from numba.core import cgutils, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import intrinsic, overload, register_jitable
from numba.np.arrayobj import populate_array

from kf_estimator.core.native.capturing import Callee, Members, Slot

_WORD, _KEY = llvm.IntType(64), llvm.IntType(32)
_TAKE_TUPLES = (np.array, np.asarray, np.concatenate, np.hstack, np.vstack)
_TAKE_FLOATS = (np.dot, np.diag, np.linalg.inv, np.linalg.solve, np.linalg.norm)


def compiled(stand_in: Any) -> Any:
    """Return what numba can call in place of a captured function."""
    if isinstance(stand_in, Members):
        raise TypeError(f"it is {stand_in.description}")
    if not isinstance(stand_in, Callee):
        return stand_in
    if stand_in.compiled is None:
        original = stand_in.function
        scope = {"__name__": original.__module__, "__builtins__": __builtins__, **stand_in.scope}
        cells = tuple(map(types.CellType, stand_in.cells))
        copy: Any = types.FunctionType(original.__code__, scope, None, None, cells)
        copy.stand_in, copy.__signature__ = stand_in, _signature(stand_in)
        options = {"boundscheck": True, "error_model": "numpy", "forceinline": True}
        jit = numba.njit(
            pipeline_class=_Compiler, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options
        )
        stand_in.compiled = jit(copy)
    return stand_in.compiled


def _signature(callee: Callee) -> inspect.Signature:
    """Move the bound parameters to the end, where callers leave them out."""
    given = inspect.signature(callee.function, follow_wrapped=False)
    if not callee.bound and not callee.is_outermost:
        return given
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    free = [each for each in given.parameters.values() if each.name not in callee.bound]
    if any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in free):
        raise TypeError("it takes * or ** arguments")
    defaults = {
        each.name: each.empty if callee.is_outermost else each.default for each in free
    } | dict.fromkeys(callee.bound)
    return inspect.Signature([inspect.Parameter(n, kind, default=d) for n, d in defaults.items()])


# The buffer is found through a pointer of the thread's own, so that helpers need no argument for
# it, and two threads can run the same code for different models.


@functools.cache
def buffer_key() -> int:
    key = ctypes.c_ulong()
    if ctypes.CDLL(None).pthread_key_create(ctypes.byref(key), None):
        raise OSError("this process has no thread-local key left")
    return key.value


def _use_buffer(typing_context: Any, key: Any, address: Any) -> Any:
    """Have the captured functions that this thread calls next read the buffer at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = llvm.FunctionType(_KEY, [_WORD, _WORD])
        setter = cgutils.get_or_insert_function(builder.module, kind, "pthread_setspecific")
        builder.call(setter, arguments)
        return context.get_dummy_value()

    return numba.types.none(numba.int64, numba.int64), generate


use_buffer: Any = intrinsic(_use_buffer)


@functools.cache
def _loader(slot: Slot) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = llvm.FunctionType(_WORD.as_pointer(), [_WORD])
        getter = cgutils.get_or_insert_function(builder.module, kind, "pthread_getspecific")
        # So that it is called once, and not in each loop; llvmlite's own `add` lacks the last.
        set.update(getter.attributes, ("readnone", "nounwind", "speculatable"))
        buffer = builder.call(getter, [_WORD(buffer_key())])

        def word(place: int) -> Any:
            loaded = builder.load(builder.gep(buffer, [_WORD(place)]))
            loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
            return loaded

        return _assemble(context, builder, slot.kind, map(word, itertools.count(slot.place)))

    def load(typing_context: Any) -> Any:
        return slot.kind(), generate

    return intrinsic(load)


def _assemble(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, numba.types.BaseTuple):
        items = [_assemble(context, builder, each, words) for each in kind]
        return context.make_tuple(builder, kind, items)
    if not isinstance(kind, numba.types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    item, array = context.get_data_type(kind.dtype), context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), item.as_pointer())
    shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
    size = context.get_abi_sizeof(item)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


def _as_floats(value: Any) -> Any:
    """numba multiplies and inverts only arrays of floats."""
    raise NotImplementedError("only compiled code calls this; see the overload below")


@overload(_as_floats)
def _as_floats_compiled(value: Any) -> Any:
    def from_items(value: Any) -> Any:
        return np.array(value, np.float64)

    def from_array(value: Any) -> Any:
        return value.astype(np.float64)

    def unchanged(value: Any) -> Any:
        return value

    if isinstance(value, numba.types.BaseTuple | numba.types.List):
        return from_items
    is_array = isinstance(value, numba.types.Array)
    is_real = is_array and not isinstance(value.dtype, numba.types.Complex)
    return from_array if is_real and value.dtype != numba.float64 else unchanged


class _Rewriter:
    def __init__(self, code: Any, callee: Callee) -> None:
        self._code, self._callee = code, callee
        self._statements = [each for block in code.blocks.values() for each in block.body]
        self._assignments = [each for each in self._statements if isinstance(each, ir.Assign)]
        counts = collections.Counter(each.target.name for each in self._assignments)
        self._sole = {e.target.name: e for e in self._assignments if counts[e.target.name] == 1}
        self._uses = collections.Counter(
            used.name for each in self._statements for used in each.list_vars()
        )
        self._body: list[Any] = []

    def run(self) -> None:
        while any([self._resolve(each) for each in self._assignments]):  # noqa: C419
            pass
        for block in self._code.blocks.values():
            self._body, self._scope = [], block.scope
            for statement in block.body:
                self._emit(statement)
            block.body = self._body
        self._code._definitions = build_definitions(self._code.blocks)

    def _definition(self, variable: Any) -> Any:
        return getattr(self._sole.get(variable.name), "value", None)

    def _constant(self, variable: Any) -> Any:
        found = self._definition(variable)
        if isinstance(found, ir.Expr) and found.op == "getattr":
            owner = self._constant(found.value)
            return getattr(owner, found.attr, None) if inspect.ismodule(owner) else None
        return found.value if isinstance(found, ir.Global | ir.FreeVar | ir.Const) else None

    def _resolve(self, assignment: Any) -> bool:
        """Put the stand-in in place of a bound argument, or of what is asked of an object."""
        value, operation = assignment.value, getattr(assignment.value, "op", "")
        if isinstance(value, ir.Arg) and value.name in self._callee.bound:
            found = self._callee.bound[value.name]
        elif isinstance(value, ir.Var) and isinstance(self._constant(value), Members):
            found = self._constant(value)
        elif operation in ("getattr", "getitem"):
            if not isinstance(owner := self._constant(value.value), Members):
                return False
            word = value.attr if operation == "getattr" else self._constant(value.index)
            if word not in owner.found:
                raise TypeError(f"it takes {word or 'an item'} of {owner.description}")
            found = owner.found[word]
        else:
            return False
        assignment.value = ir.Global(assignment.target.name, found, value.loc)
        return True

    def _emit(self, statement: Any) -> None:
        value: Any = statement.value if isinstance(statement, ir.Assign) else None
        given = value.value if isinstance(value, ir.Global | ir.FreeVar) else None
        if isinstance(given, Members) and statement.target.name in self._sole:
            return
        for used in statement.list_vars():
            if isinstance(owner := self._constant(used), Members):
                raise TypeError(f"it changes, calls or passes on {owner.description}")
        if isinstance(given, Slot):
            statement.value = self._call(_loader(given), [], value.loc)
        elif isinstance(given, Callee):
            statement.value = ir.Global(value.name, compiled(given), value.loc)
        elif isinstance(value, ir.Expr):
            self._accept_matrices(statement, value)
        self._body.append(statement)

    def _accept_matrices(self, statement: Any, value: Any) -> None:
        if value.op == "binop" and value.fn is operator.matmul:
            value.lhs, value.rhs = self._floats(value.lhs), self._floats(value.rhs)
        elif value.op == "cast":  # that is, what it returns
            is_matrix = any(map(self._items, self._items(value.value)))
            if self._callee.is_outermost or is_matrix:
                self._make_tuple(value.value)
        elif value.op == "call" and value.args:
            function, method = self._constant(value.func), self._definition(value.func)
            if function is None and getattr(method, "op", "") == "getattr" and method.attr == "dot":
                operands = [self._floats(each) for each in (method.value, *value.args)]
                statement.value = self._call(np.dot, operands, value.loc)
            elif function is np.matmul:
                statement.value = self._call(np.dot, list(map(self._floats, value.args)), value.loc)
            elif any(function is each for each in _TAKE_TUPLES):
                self._make_tuple(value.args[0])
            elif any(function is each for each in _TAKE_FLOATS):
                count = 2 if function in (np.dot, np.linalg.solve) else 1
                value.args = [*map(self._floats, value.args[:count]), *value.args[count:]]

    def _make_tuple(self, variable: Any) -> None:
        """A tuple may mix integers and floats, which a list may not, and it needs no memory."""
        items = self._items(variable)
        if items and self._uses[variable.name] == 2:  # its making, and this
            self._definition(variable).op = "build_tuple"
            for item in items:
                self._make_tuple(item)

    def _items(self, variable: Any) -> list[Any]:
        """Return the items of a list that is written out; anything else has none."""
        found = self._definition(variable)
        return found.items if isinstance(found, ir.Expr) and found.op == "build_list" else []

    def _floats(self, variable: Any) -> Any:
        self._make_tuple(variable)
        return self._temporary(self._call(_as_floats, [variable], variable.loc))

    def _call(self, function: Any, arguments: list[Any], place: Any) -> Any:
        named = self._temporary(ir.Global("rewritten", function, place))
        return ir.Expr.call(named, arguments, (), place)

    def _temporary(self, value: Any) -> Any:
        variable = self._scope.redefine("$rewritten", value.loc)
        self._body.append(ir.Assign(value, variable, value.loc))
        return variable


@register_pass(mutates_CFG=False, analysis_only=False)
class _Rewrite(FunctionPass):
    _name = "kf_estimator_rewrite"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        _Rewriter(state.func_ir, state.func_id.func.stand_in).run()
        state.typingctx.refresh()  # so that it knows the loaders that were just made
        return True


def _without_overflow(instruction: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = getattr(builder, f"{instruction}_with_overflow")(*arguments)
        with cgutils.if_unlikely(builder, builder.extract_value(result, 1)):
            context.call_conv.return_user_exc(builder, OverflowError, ("beyond 64 bits",))
        return builder.extract_value(result, 0)

    def checked(typing_context: Any, left: Any, right: Any) -> Any:
        return numba.int64(numba.int64, numba.int64), generate

    return intrinsic(checked)


@register_jitable
def _power(base: int, exponent: int) -> int:
    if exponent < 0 or abs(float(base)) ** exponent >= 2.0**63:
        raise OverflowError("no integer of 64 bits")
    return base**exponent


@register_jitable
def _shift(value: int, bits: int) -> int:
    if bits < 0 or abs(float(value)) * 2.0**bits >= 2.0**63:
        raise OverflowError("no integer of 64 bits")
    return value << bits


_CHECKED: dict[Callable[..., Any], Any] = {
    operator.add: _without_overflow("sadd"),
    operator.sub: _without_overflow("ssub"),
    operator.mul: _without_overflow("smul"),
    operator.pow: _power,
    operator.lshift: _shift,
}


@register_pass(mutates_CFG=False, analysis_only=False)
class _CheckIntegers(FunctionPass):
    _name = "kf_estimator_check_integers"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        of_integers = numba.int64(numba.int64, numba.int64)
        for block in state.func_ir.blocks.values():
            for operation, name in (("binop", "fn"), ("inplace_binop", "immutable_fn")):
                for each in block.find_exprs(operation):
                    checked = _CHECKED.get(getattr(each, name))
                    if checked is not None and state.calltypes[each] == of_integers:
                        setattr(each, name, checked)
                        each.static_lhs = each.static_rhs = ir.UNDEFINED
        return True


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Rewrite, InlineClosureLikes)
        passes.add_pass_after(_CheckIntegers, NopythonTypeInference)
        passes.finalize()
        return [passes]
