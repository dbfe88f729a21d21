"""How kernels see arrays: as a pointer and a shape, and nothing else.

Numba passes an array as seven or more words, and tests each index for being negative. With dozens of
arrays in play that is most of a kernel's running and compiling time. A view is C-contiguous, has `len`
and `shape`, and takes non-negative integer indices; fewer indices than axes give a smaller view.

For the same reason a named tuple from Python is seen as a bundle: one pointer to its fields.

This uses numba's internals. It pays: in `benchmarks/bench_internals.py`, a call that is given 16 arrays is
about ten times as fast.
"""

from __future__ import annotations

import hashlib
import operator
import os
from functools import reduce
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
    signature,
)
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    make_attribute_wrapper,
    models,
    register_model,
    unbox,
)

types: Any = numba.types
CHECKED = os.environ.get("MSPM_UQ_CHECK_INDICES", "") not in ("", "0")
"""Whether kernels are built to raise IndexError at any index out of bounds."""


def _digest(kind: Any) -> str:
    """A type's name is part of every symbol that uses it. Spelt out, names are most of the compile time."""
    return hashlib.sha256(str(kind).encode()).hexdigest()[:12]


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(f"View_{_digest(dtype)}_{ndim}")

    def after(self, index: Any) -> Any:
        """The type that indexing gives."""
        left = self.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return View(self.dtype, left) if left else self.dtype


class Bundle(types.Type):
    def __init__(self, fields: Any) -> None:
        self.fields = fields
        super().__init__(
            f"{fields.instance_class.__name__}_{_digest((fields.instance_class.__module__, fields))}"
        )


def type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return View(numba.from_dtype(value.dtype), value.ndim)
    if isinstance(value, tuple):
        fields = types.BaseTuple.from_types([type_of(member) for member in value], type(value))
        return Bundle(fields) if hasattr(value, "_fields") else fields
    return numba.typeof(value)


def memory_layout(arguments: tuple[Any, ...]) -> list[Any]:
    """What a compiled kernel takes on trust about the arrays that are passed to it singly."""
    return [
        (value.dtype, value.ndim, value.flags.c_contiguous)
        for value in arguments
        if type(value) is np.ndarray
    ]


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        members = [("data", types.CPointer(view.dtype)), ("shape", types.UniTuple(types.intp, view.ndim))]
        super().__init__(manager, view, members)


make_attribute_wrapper(View, "shape", "shape")


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return signature(types.intp, *args) if isinstance(args[0], View) else None


@lower_builtin(len, View)
def _length(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.extract_value(args[0], [1, 0])


@unbox(View)
def _from_numpy(view: View, obj: Any, c: Any) -> Any:
    array_type = types.Array(view.dtype, view.ndim, "C")
    native = c.unbox(array_type, obj)
    array = c.context.make_array(array_type)(c.context, c.builder, native.value)
    result = cgutils.create_struct_proxy(view)(c.context, c.builder)
    result.data = array.data
    result.shape = array.shape
    return NativeValue(result._getvalue(), is_error=native.is_error)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return signature(args[0].after(args[1]), *args) if isinstance(args[0], View) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return signature(types.none, *args[:2], args[0].dtype) if isinstance(args[0], View) else None


def check_bounds(context: Any, builder: Any, index: Any, count: Any, length: Any) -> None:
    """That `count` elements from `index` lie within `length`. It adds no code unless CHECKED."""
    if CHECKED:
        outside = builder.or_(
            builder.icmp_signed("<", index, index.type(0)),
            builder.icmp_signed(">", builder.add(index, count), length),
        )
        with builder.if_then(outside, likely=False):
            problem = f"an index is out of bounds in {builder.function.name}"
            context.call_conv.return_user_exc(builder, IndexError, (problem,))


def _locate(context: Any, builder: Any, sig: Any, args: Any, count: Any = None) -> tuple[Any, list[Any]]:
    """The address that the indices lead to, and the axes that they leave."""
    view = cgutils.create_struct_proxy(sig.args[0])(context, builder, args[0])
    shape = cgutils.unpack_tuple(builder, view.shape)
    kinds = [sig.args[1]]
    indices = [args[1]]
    if isinstance(sig.args[1], types.BaseTuple):
        kinds = list(sig.args[1])
        indices = cgutils.unpack_tuple(builder, args[1])
    indices = [
        context.cast(builder, index, kind, types.intp) for index, kind in zip(indices, kinds, strict=True)
    ]
    for index, length in zip(indices, shape, strict=False):
        check_bounds(context, builder, index, count or index.type(1), length)
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis], flags=["nsw"])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis], flags=["nsw"])
    return builder.gep(view.data, [offset], inbounds=True), shape[len(indices) :]


@lower_builtin(operator.getitem, View, types.Integer)
@lower_builtin(operator.getitem, View, types.BaseTuple)
def _get(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    address, axes = _locate(context, builder, sig, args)
    if not axes:
        return context.unpack_value(builder, sig.return_type, address)
    result = cgutils.create_struct_proxy(sig.return_type)(context, builder)
    result.data = address
    result.shape = cgutils.pack_array(builder, axes)
    return result._getvalue()


@lower_builtin(operator.setitem, View, types.Integer, types.Any)
@lower_builtin(operator.setitem, View, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], sig.args[2], sig.args[0].dtype)
    context.pack_value(builder, sig.args[0].dtype, value, _locate(context, builder, sig, args)[0])
    return context.get_dummy_value()


@intrinsic
def part(_: Any, view: Any, start: Any, count: Any) -> Any:
    """`view[start : start + count]`"""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        result = cgutils.create_struct_proxy(view)(context, builder)
        result.data, axes = _locate(context, builder, sig, args, args[2])
        result.shape = cgutils.pack_array(builder, [args[2], *axes])
        return result._getvalue()

    return view(view, types.intp, types.intp), generate


@intrinsic
def flat(_: Any, view: Any) -> Any:
    """`view.ravel()`"""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = cgutils.create_struct_proxy(view)(context, builder, args[0])
        result = cgutils.create_struct_proxy(sig.return_type)(context, builder)
        size = reduce(builder.mul, cgutils.unpack_tuple(builder, whole.shape))
        result.data = whole.data
        result.shape = cgutils.pack_array(builder, [size])
        return result._getvalue()

    return View(view.dtype, 1)(view), generate


@intrinsic
def as_doubles(_: Any, view: Any) -> Any:
    """`view.view(float)`, of a table of 32-bit numbers."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        words = cgutils.create_struct_proxy(view)(context, builder, args[0])
        result = cgutils.create_struct_proxy(sig.return_type)(context, builder)
        rows, columns = cgutils.unpack_tuple(builder, words.shape)
        result.data = builder.bitcast(words.data, result.data.type)
        result.shape = cgutils.pack_array(builder, [rows, builder.lshr(columns, columns.type(1))])
        return result._getvalue()

    return View(types.float64, 2)(view), generate


@intrinsic
def local_record(_: Any, view: Any) -> Any:
    """A record of this array's type, on the stack. If only inlined code sees it, it lives in registers."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(view.dtype))

    return view.dtype(view), generate


@register_model(Bundle)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: Bundle) -> None:
        super().__init__(manager, bundle, manager.lookup(bundle.fields).get_value_type().as_pointer())


@unbox(Bundle)
def _from_named_tuple(bundle: Bundle, obj: Any, c: Any) -> Any:
    native = c.unbox(bundle.fields, obj)
    return NativeValue(cgutils.alloca_once_value(c.builder, native.value), is_error=native.is_error)


@infer_getattr
class _Field(AttributeTemplate):
    key = Bundle

    def generic_resolve(self, bundle: Bundle, name: str) -> Any:
        return bundle.fields[bundle.fields.fields.index(name)]


@lower_getattr_generic(Bundle)
def _get_field(context: Any, builder: Any, bundle: Bundle, pointer: Any, name: str) -> Any:
    field = builder.load(cgutils.gep_inbounds(builder, pointer, 0, bundle.fields.fields.index(name)))
    # No kernel writes to a bundle. Unless told so, LLVM reads the field again after every store.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field
