"""Writes a program as LLVM's assembly text: exp and log as arithmetic, the loops, and the kernel."""

import math
import struct
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

from sealpop.compiler.program import Program
from sealpop.compiler.symbols import LEAVES, Value, apply, inputs, where

# exp, log and their kin as plain arithmetic, so that they compile to vector instructions.
#
# Each is right to a few units in the last place. They use three operations on a float's bits:
# `two_to` of a whole number, and a number's `exponent` and its `mantissa`, which lies in [1, 2).

# log 2 in two parts, the first short enough that its product with an exponent is exact.
LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
LOG_2_LOW = 1.9082149292705877e-10


def _polynomial(x: Value, terms: Sequence[Value]) -> Value:
    """Lowest power first. Terms are paired, so that few steps wait for another (Estrin's scheme)."""
    while len(terms) > 1:
        terms = [sum(terms[i : i + 1]) + sum(terms[i + 1 : i + 2]) * x for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def _small_expm1(x: Value) -> Value:
    return x + x * x * _polynomial(x, [1 / math.factorial(k) for k in range(2, 14)])


def exp(x: Value) -> Value:
    x = apply("minimum", apply("maximum", x, -750.0), 710.0)
    k = apply("rint", x * (1 / math.log(2)))
    half = apply("floor", 0.5 * k)
    return (1 + _small_expm1(x - k * LOG_2_HIGH - k * LOG_2_LOW)) * apply("two_to", half) * apply("two_to", k - half)


def expm1(x: Value) -> Value:
    return where(abs(x) < 0.35, _small_expm1(x), exp(x) - 1)


def log(x: Value) -> Value:
    tiny = x < 1e-300
    scaled = where(tiny, x * 2.0**64, x)
    mantissa, exponent = apply("mantissa", scaled), apply("exponent", scaled) - where(tiny, 64.0, 0.0)
    high = mantissa > math.sqrt(2)
    mantissa, exponent = where(high, 0.5 * mantissa, mantissa), where(high, exponent + 1, exponent)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + s * _polynomial(s * s, [2 / k for k in range(1, 22, 2)])
    return where(x > 0, where(x < math.inf, value, x), where(x == 0, -math.inf, math.nan))


def log1p(x: Value) -> Value:
    rounded = 1 + x
    return log(rounded) + where((rounded > 0) & (rounded < 2), (x - (rounded - 1)) / rounded, 0.0)


def power(x: Value, y: Value) -> Value:
    size = where(y == 0, 1.0, exp(y * log(abs(x))))
    signed = where(apply("floor", 0.5 * y) * 2 == y, size, where(apply("floor", y) == y, -size, math.nan))
    return where(x < 0, signed, size)


def psi(x: Value) -> Value:
    """The digamma function of a positive number, from its asymptotic series at x + 10."""
    inverse = 1 / (x + 10)
    square = inverse * inverse
    series = square * _polynomial(square, [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760])
    return log(x + 10) - 0.5 * inverse - series - sum(1 / (x + k) for k in range(10))


ELEMENTARY: dict[str, Callable[..., Value]] = {f.__name__: f for f in (exp, expm1, log, log1p, power, psi)}


# The loops around a kernel's arithmetic, as LLVM's assembly text.


def each_lane(name: str, count: int, lanes: int) -> str:
    """A function that calls the C function `name` on the wanted lanes."""
    floats = f"<{lanes} x double>"
    taken = "\n".join(f"%x{k} = extractelement {floats} %a{k}, i64 %i" for k in range(count))
    return f"""declare double @{name}({", ".join(["double"] * count)})
define internal {floats} @each.{name}(<{lanes} x i1> %wanted, {floats} %given
    {"".join(f", {floats} %a{k}" for k in range(count))}) nounwind {{
start:
  %flags = zext <{lanes} x i1> %wanted to <{lanes} x i64>
  br label %lane
lane:
  %i = phi i64 [0, %start], [%next, %end]
  %before = phi {floats} [%given, %start], [%after, %end]
  %flag = extractelement <{lanes} x i64> %flags, i64 %i
  %this = icmp ne i64 %flag, 0
  br i1 %this, label %call, label %end
call:
  {taken}
  %y = call double @{name}({", ".join(f"double %x{k}" for k in range(count))})
  %changed = insertelement {floats} %before, double %y, i64 %i
  br label %end
end:
  %after = phi {floats} [%before, %lane], [%changed, %call]
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, {lanes}
  br i1 %more, label %lane, label %done
done:
  ret {floats} %after
}}"""


def loops(advances: list[int], lanes: int, parts: int, slots: int) -> str:
    """Over groups, blocks of particles and, innermost so that what they share stays in cache, copies.

    `advances` are each array's bytes from one particle to the next. The function's frame may be large, and
    `native` says in the attributes #0 how this system is to probe it.
    """
    arrays = len(advances)
    table = "\n".join(
        f"%p{k} = getelementptr i64, ptr %table, i64 {k}\n%t{k} = load i64, ptr %p{k}" for k in range(3 + 4 * arrays)
    )
    addresses = "\n".join(
        f"""%c{a} = mul i64 %copy, %t{5 + 4 * a}
  %g{a} = mul i64 %group, %t{6 + 4 * a}
  %o{a} = mul i64 %first, {advances[a]}
  %cg{a} = add i64 %c{a}, %g{a}
  %cgo{a} = add i64 %cg{a}, %o{a}
  %address{a} = add i64 %t{3 + 4 * a}, %cgo{a}
  %at{a} = getelementptr ptr, ptr %at, i64 {a}
  store i64 %address{a}, ptr %at{a}"""
        for a in range(arrays)
    )
    calls = "\n".join(f"call void @part{k}(ptr %at, ptr %table, i64 %left, ptr %room)" for k in range(parts))
    return f"""define void @kernel(ptr %table) nounwind #0 {{
start:
  %at = alloca ptr, i64 {arrays}
  %room = alloca double, i64 {lanes * slots + 1}, align 64
  {table}
  br label %groups
groups:
  %group = phi i64 [0, %start], [%next.group, %groups.end]
  br label %blocks
blocks:
  %first = phi i64 [0, %groups], [%next.first, %blocks.end]
  %left = sub i64 %t2, %first
  br label %copies
copies:
  %copy = phi i64 [0, %blocks], [%next.copy, %copies]
  {addresses}
  {calls}
  %next.copy = add i64 %copy, 1
  %more.copies = icmp slt i64 %next.copy, %t0
  br i1 %more.copies, label %copies, label %blocks.end
blocks.end:
  %next.first = add i64 %first, {lanes}
  %more.blocks = icmp slt i64 %next.first, %t2
  br i1 %more.blocks, label %blocks, label %groups.end
groups.end:
  %next.group = add i64 %group, 1
  %more.groups = icmp slt i64 %next.group, %t1
  br i1 %more.groups, label %groups, label %done
done:
  ret void
}}"""


# Writes a program as LLVM's assembly text, for several particles at a time.
#
# The function is `void kernel(int64* table)`. The table holds the numbers of copies, groups and
# particles, and then for each array, inputs first, its address and its strides in bytes between rows,
# copies and groups. Particles lie side by side, but a uniform input has one value for all of them.
# A packed array is single precision, and keeps all the rows of a few particles together, so that a kernel
# with hundreds of rows reads and writes memory in order.

# LLVM's time grows faster than a function's length, so a long program is cut into functions of this many steps.
PART = 400
# A processor sees what is coming in about this many rows. With more, each is sent for two blocks ahead.
FOLLOWED_ROWS = 40
ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs", "floor": "floor", "rint": "rint"}
INTRINSICS |= {"minimum": "minimum", "maximum": "maximum"}
# Called a particle at a time, from the C library that Python itself uses.
LIBRARY = {"sin": "sin", "cos": "cos", "tanh": "tanh", "arctan": "atan", "erfc": "erfc", "gammaln": "lgamma"}
# The operation PATCH + name takes (condition, value, *args). Where the condition holds, it gives name(*args) instead.
PATCH = "patch:"


class _Truth(str):
    """A register of ones and zeros that is held as bits."""


def assembly(
    program: Program,
    arrays_in: int,
    uniform: Collection[int],
    lanes: int,
    packed: dict[int, int],
    in_place: bool = False,
) -> str:
    """`packed` gives the rows of each packed array. If `in_place`, nothing is stored until all has been read."""
    computed = [index for index, step in enumerate(program.steps) if step[0] not in LEAVES]
    parts = [computed[start : start + PART] for start in range(0, len(computed), PART)] or [[]]
    part_of = {index: number for number, part in enumerate(parts) for index in part}
    last_use = {arg: part_of[index] for index in computed for arg in program.steps[index][1:]}
    stores: dict[int, list[tuple[int, int]]] = {}
    for group, rows in enumerate(program.outputs):
        for row, index in enumerate(rows):
            stores.setdefault(index, []).append((arrays_in + group, row))
    last_use |= dict.fromkeys(stores, len(parts) - 1) if in_place else {}
    parts[-1] += [index for index in stores if in_place or index not in part_of]

    arrays = range(arrays_in + len(program.outputs))
    advances = [0 if array in uniform else 4 * packed.get(array, 2) for array in arrays]
    slots: dict[int, int] = {}
    free: list[int] = []
    shared: dict[str, str] = {}
    functions = []
    rows_in = sum(step[0] == "input" and step[1] not in uniform for step in program.steps)
    sends_ahead = bool(packed) or (lanes >= 8 and rows_in + len(stores) > FOLLOWED_ROWS)
    for number, part in enumerate(parts):
        writer = _Writer(program, uniform, packed, lanes, sends_ahead, slots, shared)
        for index in part:
            value = writer.compute(index)
            for array, row in () if in_place else stores.get(index, ()):
                writer.store(value, array, row)
            if index in part_of and last_use.get(index, number) > number:
                slots[index] = free.pop() if free else len(slots)
                writer.say(f"store {writer.floats} {writer.number(value)}, ptr {writer.slot(index)}, align 8")
        for index in stores if in_place and number == len(parts) - 1 else ():
            for array, row in stores[index]:
                writer.store(writer.compute(index), array, row)
        free += [slots.pop(index) for index in list(slots) if last_use[index] == number]
        functions.append(writer.function(f"part{number}"))
    return "\n".join(
        [*shared.values(), *functions, loops(advances, lanes, len(parts), len(free) * (2 if lanes == 1 else 1))]
    )


@cache
def _elementary(op: str, count: int) -> Program:
    return Program.of([ELEMENTARY[op](*inputs(0, count))])


class _Writer:
    """One function. It gets each array's current address, the table, the particles left, and room for spills."""

    def __init__(
        self,
        program: Program,
        uniform: Collection[int],
        packed: dict[int, int],
        lanes: int,
        sends_ahead: bool,
        slots: dict[int, int],
        shared: dict[str, str],
    ) -> None:
        self.steps, self.uniform, self.packed = program.steps, uniform, packed
        # A lone particle needs no masks, which stall a recurrence. It fills two lanes, since LLVM aborts on one.
        self.sends_ahead, self.alone, lanes = sends_ahead, lanes == 1, max(lanes, 2)
        self.lanes, self.slots, self.shared, self.singles = lanes, slots, shared, f"<{lanes} x float>"
        self.floats, self.integers, self.bits = (f"<{lanes} x {kind}>" for kind in ("double", "i64", "i1"))
        self.lines: list[str] = []
        self.values: dict[int, str] = {}
        self.arrays: dict[int, tuple[str, str]] = {}
        positions = ", ".join(f"i64 {lane}" for lane in range(lanes))
        self.mask = self.let(f"icmp sgt {self.integers} {self.spread('i64', '%left')}, <{positions}>")

    def function(self, name: str) -> str:
        head = f"define internal void @{name}(ptr %at, ptr %table, i64 %left, ptr %room) nounwind {{"
        return "\n".join([head, *self.lines, "ret void", "}"])

    def say(self, line: str) -> None:
        self.lines.append(line)

    def let(self, expression: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {expression}")
        return f"%v{len(self.lines) - 1}"

    def spread(self, kind: str, scalar: str) -> str:
        vector = f"<{self.lanes} x {kind}>"
        first = self.let(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.let(f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def slot(self, index: int) -> str:
        return self.let(f"getelementptr double, ptr %room, i64 {self.lanes * self.slots[index]}")

    def address(self, array: int, row: int) -> str:
        if array not in self.arrays:
            base = self.let(f"load ptr, ptr {self.let(f'getelementptr ptr, ptr %at, i64 {array}')}")
            stride = self.let(f"load i64, ptr {self.let(f'getelementptr i64, ptr %table, i64 {4 + 4 * array}')}")
            self.arrays[array] = base, stride
        base, stride = self.arrays[array]
        address = self.let(f"getelementptr i8, ptr {base}, i64 {self.let(f'mul i64 {stride}, {row}')}")
        # Two packed rows share a line of cache.
        if self.sends_ahead and array not in self.uniform and (array not in self.packed or row % 2):
            self.shared["prefetch"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
            later = self.let(f"getelementptr i8, ptr {address}, i64 {8 * self.lanes * self.packed.get(array, 2)}")
            self.say(f"call void @llvm.prefetch.p0(ptr {later}, i32 0, i32 3, i32 1)")
        return address

    def store(self, value: str, array: int, row: int) -> None:
        if array in self.packed:
            single = self.let(f"fptrunc {self.floats} {self.number(value)} to {self.singles}")
            return self.say(f"store {self.singles} {single}, ptr {self.address(array, row)}, align 4")
        if self.alone:
            first = self.let(f"extractelement {self.floats} {self.number(value)}, i32 0")
            return self.say(f"store double {first}, ptr {self.address(array, row)}, align 8")
        arguments = f"{self.floats} {self.number(value)}, ptr {self.address(array, row)}, i32 8"
        name = f"llvm.masked.store.v{self.lanes}f64.p0"
        self.shared[name] = f"declare void @{name}({self.floats}, ptr, i32, {self.bits})"
        self.say(f"call void @{name}({arguments}, {self.bits} {self.mask})")

    def load(self, array: int, row: int) -> str:
        address = self.address(array, row)
        if array in self.packed:
            single = self.let(f"load {self.singles}, ptr {address}, align 4")
            return self.let(f"fpext {self.singles} {single} to {self.floats}")
        if array in self.uniform or self.alone:
            return self.spread("double", self.let(f"load double, ptr {address}"))
        name = f"llvm.masked.load.v{self.lanes}f64.p0"
        self.shared[name] = f"declare {self.floats} @{name}(ptr, i32, {self.bits}, {self.floats})"
        rest = f"{self.bits} {self.mask}, {self.floats} zeroinitializer"
        return self.let(f"call {self.floats} @{name}(ptr {address}, i32 8, {rest})")

    def number(self, value: str) -> str:
        if type(value) is not _Truth:
            return value
        return self.let(f"select {self.bits} {value}, {self.floats} {_constant(1.0)}, {self.floats} zeroinitializer")

    def truth(self, value: str) -> str:
        return value if type(value) is _Truth else self.let(f"fcmp une {self.floats} {value}, zeroinitializer")

    def compute(self, index: int) -> str:
        if index not in self.values:
            op, *args = self.steps[index]
            if op in LEAVES:
                self.values[index] = self.load(*args) if op == "input" else _constant(args[0])
            elif index in self.slots:
                self.values[index] = self.let(f"load {self.floats}, ptr {self.slot(index)}, align 8")
            else:
                self.values[index] = self.operate(op, [self.compute(arg) for arg in args])
        return self.values[index]

    def operate(self, op: str, args: Sequence[str]) -> str:
        floats, bits = self.floats, self.bits
        if op == "where":
            condition, yes, no = self.truth(args[0]), self.number(args[1]), self.number(args[2])
            return self.let(f"select {bits} {condition}, {floats} {yes}, {floats} {no}")
        if op.startswith("logical_"):
            a, b = [*map(self.truth, args), "splat (i1 true)"][:2]
            return _Truth(self.let(f"{op[8:].replace('not', 'xor')} {bits} {a}, {b}"))
        if op.startswith(PATCH):
            return self.patch(op[len(PATCH) :], self.truth(args[0]), [self.number(arg) for arg in args[1:]])
        args = [self.number(arg) for arg in args]
        if op in ARITHMETIC:
            return self.let(f"{ARITHMETIC[op]} contract {floats} {args[0]}, {args[1]}")
        if op in COMPARISONS:
            return _Truth(self.let(f"fcmp {COMPARISONS[op]} {floats} {args[0]}, {args[1]}"))
        if op == "negative":
            return self.let(f"fneg {floats} {args[0]}")
        if op in ("minimum", "maximum") and args[1].startswith("splat"):
            # One instruction, which still passes on a NaN.
            return self.operate("where", [self.operate("less", args[:: 1 if op == "maximum" else -1]), *args[::-1]])
        if op in INTRINSICS:
            name = f"llvm.{INTRINSICS[op]}.v{self.lanes}f64"
            self.shared[name] = f"declare {floats} @{name}({', '.join([floats] * len(args))})"
            return self.let(f"call {floats} @{name}({', '.join(f'{floats} {arg}' for arg in args)})")
        if op in LIBRARY:
            return self.patch(LIBRARY[op], "splat (i1 true)", [args[0], *args])
        if op in ELEMENTARY:
            return self.inline(_elementary(op, len(args)), args)
        return self.on_bits(op, args[0])

    def inline(self, program: Program, args: Sequence[str]) -> str:
        values: list[str] = []
        for op, *operands in program.steps:
            if op in LEAVES:
                values.append(args[operands[1]] if op == "input" else _constant(operands[0]))
            else:
                values.append(self.operate(op, [values[arg] for arg in operands]))
        return values[program.outputs[0][0]]

    def on_bits(self, op: str, x: str) -> str:
        """Adding 2⁵² to a small whole number leaves that number in a float's lowest bits."""

        def changed(value: str, *changes: tuple[str, int]) -> str:
            value = self.let(f"bitcast {self.floats} {value} to {self.integers}")
            for change, number in changes:
                value = self.let(f"{change} {self.integers} {value}, splat (i64 {number})")
            return self.let(f"bitcast {self.integers} {value} to {self.floats}")

        bias = _constant(2.0**52 + 1023)
        if op == "two_to":
            return changed(self.operate("add", [x, bias]), ("shl", 52))
        if op == "exponent":
            return self.operate("subtract", [changed(x, ("lshr", 52), ("or", 1075 << 52)), bias])
        return changed(x, ("and", 2**52 - 1), ("or", 1023 << 52))

    def patch(self, name: str, condition: str, args: Sequence[str]) -> str:
        floats, bits, label = self.floats, self.bits, f"b{len(self.lines)}"
        self.shared[name] = each_lane(name, len(args) - 1, self.lanes)
        wanted = self.let(f"and {bits} {condition}, {self.mask}")
        some = self.let(f"icmp ne i{self.lanes} {self.let(f'bitcast {bits} {wanted} to i{self.lanes}')}, 0")
        self.say(f"br label %{label}\n{label}:\nbr i1 {some}, label %{label}.some, label %{label}.end\n{label}.some:")
        patched = self.let(f"call {floats} @each.{name}({bits} {wanted}{''.join(f', {floats} {x}' for x in args)})")
        self.say(f"br label %{label}.end\n{label}.end:")
        return self.let(f"phi {floats} [{args[0]}, %{label}], [{patched}, %{label}.some]")


def _constant(value: Any) -> str:
    return f"splat (double 0x{struct.pack('>d', value).hex()})"
