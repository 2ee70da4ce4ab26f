"""The loops around a kernel's arithmetic, as LLVM's assembly text."""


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
    `machine_code` says in the attributes #0 how this system is to probe it.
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
