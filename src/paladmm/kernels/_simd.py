"""A SIMD number for Numba, with an optional tangent.

A `Pack` is eight float32 lanes, which LLVM maps to whatever vector unit the CPU has. Loaded from a
1-D array it is a plain number. Loaded from a 2-row array it is a dual number (value, tangent), so
the code of a gradient, run on such an array, also yields the Hessian-vector product.

A product that is added to something becomes a fused multiply-add, by the rule in `_add`. LLVM gets
no fast-math flag: it would fuse differently in each copy that it compiles, so that a kernel from
the cache would round differently from a fresh one.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_cast, models, overload, register_model

LANES = 8

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)

intrinsic: Any = extending.intrinsic  # its own annotations keep the typing-context argument

Pack = Any  # how kernels annotate a value of `_PackType`


class _PackType(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = self.vectors = parts
        super().__init__(name=f"Pack{parts}")


class _ProductType(_PackType):
    """A pack that is held as its two factors until it is used."""

    def __init__(self, left: int, right: int) -> None:
        super().__init__(max(left, right))
        self.left, self.vectors, self.name = left, left + right, f"Product{left}by{right}"

    def unify(self, _: Any, other: Any) -> _PackType | None:
        alike = isinstance(other, _PackType) and other.parts == self.parts
        return _PackType(self.parts) if alike else None


@register_model(_PackType)
@register_model(_ProductType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: _PackType) -> None:
        super().__init__(manager, pack, ir.ArrayType(_FLOATS, pack.vectors))


def _call(builder: Any, operation: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    name = f"llvm.{operation}.v{LANES}f{32 if kind == _FLOATS else 64}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _emit_product(builder: Any, left: Any, right: Any, addend: Sequence[Any] = ()) -> list[Any]:
    """Emits left · right + addend, each a value with or without a tangent."""
    result = dict(enumerate(addend))
    for i, j in itertools.product(range(len(left)), range(len(right))):
        if i + j in result:
            result[i + j] = _call(builder, "fmuladd", left[i], right[j], result[i + j])
        elif i + j < 2:
            result[i + j] = builder.fmul(left[i], right[j])
    return list(result.values())


def _factors(builder: Any, kind: _ProductType, value: Any) -> tuple[list[Any], list[Any]]:
    vectors = cgutils.unpack_tuple(builder, value)
    return vectors[: kind.left], vectors[kind.left :]


def _split(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Returns the vectors of a pack. A scalar is repeated across the lanes."""
    if isinstance(kind, _ProductType):
        return _emit_product(builder, *_factors(builder, kind, value))
    if isinstance(kind, _PackType):
        return cgutils.unpack_tuple(builder, value)
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, _INTEGERS([0] * LANES))]


@lower_cast(_ProductType, _PackType)
def _multiply_out(context: Any, builder: Any, kind: _ProductType, _: Any, value: Any) -> Any:
    return cgutils.pack_array(builder, _split(context, builder, kind, value))


def _lanewise(kinds: tuple[Any, ...], result: _PackType, emit: Callable[..., list[Any]]) -> Any:
    """Returns an intrinsic whose result is `emit(builder, *vectors of each argument)`."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        operands = [_split(context, builder, kind, value) for kind, value in pairs]
        return cgutils.pack_array(builder, emit(builder, *operands))

    return result(*kinds), codegen


def _parts(kind: Any) -> int:
    return kind.parts if isinstance(kind, _PackType) else 1


def _add(left: Any, right: Any, subtract: bool) -> Any:
    """Emits left ± right. Of two products, the left is rounded and the right is fused."""

    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def signed(vectors: list[Any]) -> list[Any]:
            return [builder.fneg(vector) for vector in vectors] if subtract else vectors

        first = _split(context, builder, left, values[0])
        second = signed(_split(context, builder, right, values[1]))
        if isinstance(right, _ProductType):
            factor, other = _factors(builder, right, values[1])
            total = _emit_product(builder, signed(factor), other, first)
        elif isinstance(left, _ProductType):
            total = _emit_product(builder, *_factors(builder, left, values[0]), second)
        else:
            shared = [builder.fadd(a, b) for a, b in zip(first, second, strict=False)]
            total = shared + first[len(shared) :] + second[len(shared) :]
        return cgutils.pack_array(builder, total)

    return _PackType(max(_parts(left), _parts(right)))(left, right), codegen


def _multiply(left: Any, right: Any) -> Any:
    product = _ProductType(_parts(left), _parts(right))
    return _lanewise((left, right), product, lambda _, left, right: left + right)


def _define_operator(function: Callable[..., Any], define: Callable[[Any, Any], Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return define(left, right)

    @overload(function, jit_options={"forceinline": True})
    def _for_packs(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba compares this signature with the lambda's, annotations included.
        if isinstance(left, _PackType) or isinstance(right, _PackType):
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, functools.partial(_add, subtract=False))
_define_operator(operator.sub, functools.partial(_add, subtract=True))
_define_operator(operator.mul, _multiply)

_PLAIN = _PackType(1)


@intrinsic
def value_of(_: Any, x: Any) -> Any:
    """Returns x without its tangent."""
    return _lanewise((x,), _PLAIN, lambda builder, x: x[:1])


@intrinsic
def chain(_: Any, value: Any, slope: Any, x: Any) -> Any:
    """Returns f(x) with its tangent, given the plain values of f and f′."""

    def emit(builder: Any, value: Any, slope: Any, x: Any) -> list[Any]:
        return value + _emit_product(builder, slope, x)[1:]

    return _lanewise((value, slope, x), _PackType(x.parts), emit)


@intrinsic
def where_above(_: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Returns `then` in the lanes where x > limit. NaN lanes take `otherwise`."""

    def emit(builder: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> list[Any]:
        return [builder.select(builder.fcmp_ordered(">", x[0], limit[0]), then[0], otherwise[0])]

    return _lanewise((x, limit, then, otherwise), _PLAIN, emit)


@intrinsic
def any_above(_: Any, x: Any, limit: Any) -> Any:
    """Whether x > limit in some lane. NaN lanes do not count."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pairs = zip((x, limit), arguments, strict=True)
        above = builder.fcmp_ordered(">", *(_split(context, builder, *pair)[0] for pair in pairs))
        return cgutils.is_not_null(builder, builder.bitcast(above, ir.IntType(LANES)))

    return types.boolean(x, limit), codegen


@intrinsic
def swap_lanes(_: Any, x: Any, distance: Any) -> Any:
    """Returns a pack whose lane i has the value of lane i XOR `distance`, which is a constant."""
    if not isinstance(distance, types.IntegerLiteral):
        return None
    order = _INTEGERS([lane ^ distance.literal_value for lane in range(LANES)])
    return _lanewise(
        (x, distance), _PLAIN, lambda builder, x, _: [builder.shuffle_vector(x[0], x[0], order)]
    )


@intrinsic
def nearest_whole(_: Any, x: Any) -> Any:
    return _lanewise((x,), _PLAIN, lambda builder, x: [_call(builder, "rint", x[0])])


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """Returns 2^exponent for whole exponents in [−126, 127], built in the exponent's bits."""

    def emit(builder: Any, exponent: Any) -> list[Any]:
        biased = builder.fadd(exponent[0], _FLOATS([2.0**23 + 127] * LANES))
        shifted = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS([23] * LANES))
        return [builder.bitcast(shifted, _FLOATS)]

    return _lanewise((exponent,), _PLAIN, emit)


@intrinsic
def fraction_of_turn(_: Any, angle: Any) -> Any:
    """Returns angle / 2π less its nearest whole number, in float64 for large angles' sake."""

    def emit(builder: Any, angle: Any) -> list[Any]:
        per_radian = _DOUBLES([0.15915494309189535] * LANES)
        turns = builder.fmul(builder.fpext(angle[0], _DOUBLES), per_radian)
        return [builder.fptrunc(builder.fsub(turns, _call(builder, "rint", turns)), _FLOATS)]

    return _lanewise((angle,), _PLAIN, emit)


def _addresses(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> list[Any]:
    """Returns where element `index` lies in each row of a contiguous array."""
    fields = context.make_array(kind)(context, builder, array)
    first = builder.gep(fields.data, [index])
    if kind.ndim == 1:
        return [first]
    return [first, builder.gep(first, [builder.extract_value(fields.shape, 1)])]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Returns the pack that starts at `index`. Bounds are not checked."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vectors = [
            builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)
            for address in _addresses(context, builder, array, *arguments)
        ]
        return cgutils.pack_array(builder, vectors)

    return _PackType(array.ndim)(array, types.intp), codegen


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, array, *arguments[:2])
        vectors = _split(context, builder, pack, arguments[2])
        for address, vector in zip(addresses, [*vectors, _FLOATS(None)], strict=False):
            builder.store(vector, builder.bitcast(address, _FLOATS.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, pack), codegen


@intrinsic
def copy_lane(_: Any, array: Any, target: Any, source: Any, factor: Any) -> Any:
    """Sets array[..., target] = factor · array[..., source], for one element."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        targets = _addresses(context, builder, array, arguments[0], arguments[1])
        sources = _addresses(context, builder, array, arguments[0], arguments[2])
        for to, origin in zip(targets, sources, strict=True):
            builder.store(builder.fmul(builder.load(origin), arguments[3]), to)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, types.float32), codegen
