"""The numba type of sixteen values side by side, and its operators.

Lanes are int32, float32 or a mask. They are LLVM vectors, which LLVM lowers to whatever the CPU has. A scalar
operand is copied to every lane. Integers wrap, `>>` keeps the sign, and shift counts are taken modulo 32.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import models, register_model

WIDTH = 16


class LaneType(types.Type):
    def __init__(self, scalar: types.Type) -> None:
        self.scalar = scalar
        super().__init__(f"lanes({scalar})")

    @property
    def vector(self) -> ir.VectorType:
        element = {types.int32: ir.IntType(32), types.float32: ir.FloatType(), types.boolean: ir.IntType(1)}
        return ir.VectorType(element[self.scalar], WIDTH)


INTS, FLOATS, MASK = LaneType(types.int32), LaneType(types.float32), LaneType(types.boolean)


@register_model(LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lane_type: LaneType) -> None:
        super().__init__(manager, lane_type, lane_type.vector)


def common_type(*operands: types.Type) -> LaneType | None:
    """The lanes that all operands fit. Integer lanes never turn into floats unasked."""
    lane_types = {operand for operand in operands if isinstance(operand, LaneType)}
    scalars = [operand for operand in operands if not isinstance(operand, LaneType)]
    if len(lane_types) > 1 or not all(isinstance(s, types.Integer | types.Float | types.Boolean) for s in scalars):
        return None
    if any(isinstance(scalar, types.Float) for scalar in scalars):
        return FLOATS if lane_types <= {FLOATS} else None
    if lane_types:
        return lane_types.pop()
    return MASK if all(isinstance(scalar, types.Boolean) for scalar in scalars) else INTS


def repeat(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, WIDTH)
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, INTS.vector(None))


def as_lanes(context: Any, builder: Any, value: Any, given: types.Type, wanted: LaneType) -> Any:
    return value if given == wanted else repeat(builder, context.cast(builder, value, given, wanted.scalar))


def call_llvm(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def _define(functions: list[Any], arity: int, emitters: dict[LaneType, Callable[..., Any]], mask: bool = False) -> None:
    class Template(AbstractTemplate):
        def generic(self, args: tuple[types.Type, ...], kws: dict[str, types.Type]) -> Any:
            if len(args) != arity or not any(isinstance(arg, LaneType) for arg in args):
                return None
            lanes = common_type(*args)
            return signature(MASK if mask else lanes, *args) if lanes in emitters else None

    def lower(context: Any, builder: Any, sig: Any, args: list[Any]) -> Any:
        lanes = common_type(*sig.args)
        assert lanes is not None
        operands = [as_lanes(context, builder, *pair, lanes) for pair in zip(args, sig.args, strict=True)]
        return emitters[lanes](builder, *operands)

    scalars = (types.Number, types.Boolean)
    patterns = [(LaneType, LaneType), *((LaneType, s) for s in scalars), *((s, LaneType) for s in scalars)]
    for function in functions:
        infer_global(function)(type("LaneTemplate", (Template,), {"key": function}))
        for pattern in patterns if arity == 2 else [(LaneType,)]:
            lower_builtin(function, *pattern)(lower)


def _shift(instruction: Callable[..., Any]) -> Callable[..., Any]:
    return lambda builder, value, count: instruction(builder, value, builder.and_(count, INTS.vector([31] * WIDTH)))


def _comparisons(symbol: str) -> dict[LaneType, Callable[..., Any]]:
    compare_floats = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return {
        INTS: lambda builder, a, b: builder.icmp_signed(symbol, a, b),
        FLOATS: lambda builder, a, b: compare_floats(builder, symbol, a, b),
    }


def _extremes(symbol: str) -> dict[LaneType, Callable[..., Any]]:
    """min and max give their second operand when either is NaN, so `max(x, 0.0)` also clears NaN."""
    return {
        lanes: lambda builder, a, b, compare=compare: builder.select(compare(builder, a, b), a, b)
        for lanes, compare in _comparisons(symbol).items()
    }


def _absolute_int(builder: Any, value: Any) -> Any:
    return call_llvm(builder, "llvm.abs.v16i32", value.type, value, cgutils.false_bit)


def _absolute_float(builder: Any, value: Any) -> Any:
    return call_llvm(builder, "llvm.fabs.v16f32", value.type, value)


_Builder = ir.IRBuilder
_define([operator.add, operator.iadd], 2, {INTS: _Builder.add, FLOATS: _Builder.fadd})
_define([operator.sub, operator.isub], 2, {INTS: _Builder.sub, FLOATS: _Builder.fsub})
_define([operator.mul, operator.imul], 2, {INTS: _Builder.mul, FLOATS: _Builder.fmul})
_define([operator.truediv, operator.itruediv], 2, {FLOATS: _Builder.fdiv})
_define([operator.and_, operator.iand], 2, {INTS: _Builder.and_, MASK: _Builder.and_})
_define([operator.or_, operator.ior], 2, {INTS: _Builder.or_, MASK: _Builder.or_})
_define([operator.xor, operator.ixor], 2, {INTS: _Builder.xor, MASK: _Builder.xor})
_define([operator.lshift, operator.ilshift], 2, {INTS: _shift(_Builder.shl)})
_define([operator.rshift, operator.irshift], 2, {INTS: _shift(_Builder.ashr)})
_define([operator.neg], 1, {INTS: lambda builder, a: builder.sub(INTS.vector(None), a), FLOATS: _Builder.fneg})
_define([operator.invert], 1, {INTS: _Builder.not_, MASK: _Builder.not_})
_define([abs], 1, {INTS: _absolute_int, FLOATS: _absolute_float})
_define([min], 2, _extremes("<"))
_define([max], 2, _extremes(">"))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define([getattr(operator, _name)], 2, _comparisons(_symbol), mask=True)
