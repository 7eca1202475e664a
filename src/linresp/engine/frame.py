"""Keeps the kernel's use of the stack bounded, whatever the size of the program.

LLVM spills to the stack whatever does not fit in registers, so moving the arrays is not enough.
In a large kernel, each long block is cut into functions of bounded length, and what passes between
them lives in a workspace on the heap. The number of blocks does not depend on the program, so the
short ones can stay. The arithmetic is the same either way.
"""

from __future__ import annotations

import itertools

from llvmlite import ir

from linresp.engine.vector import bytes_in

#: Cutting costs speed, so a kernel stays whole up to these bytes held at once, and this length.
_MOST_HELD = 2**17
_LONGEST_BLOCK = 2**15
#: The instructions in a piece, and in a block that is not worth cutting. LLVM's time grows
#: faster than a piece's length.
_PIECE = 128
_SHORT_BLOCK = 400
_CACHE_LINE = 64
# With probes, a stack that is too small faults on its guard page and not in other memory.
# Without the alignment, spilled vectors would straddle cache lines.
_ATTRIBUTES = 'noinline alignstack(64) "probe-stack"="inline-asm"'


def _operands(*instructions: ir.Value) -> list[ir.Value]:
    """The results of instructions that these use, once each and in a repeatable order."""
    used = (v for i in instructions for v in i.operands if isinstance(v, ir.Instruction))
    return list(dict.fromkeys(used))


def _bytes(value: ir.Value) -> int:
    """The size of a value, or of the variable that it allocates."""
    return bytes_in(getattr(value, "allocated_type", value.type))


def _held(block: ir.Block) -> int:
    """The most bytes that the block's results fill at once, if it runs in the order written."""
    live: set[ir.Value] = set()
    held = most = 0
    for instruction in reversed(block.instructions):
        held -= bytes_in(instruction.type) if instruction in live else 0
        fresh = set(_operands(instruction)) - live
        held += sum(bytes_in(value.type) for value in fresh)
        live |= fresh
        most = max(most, held)
    return most


def _cut(function: ir.Function) -> dict[ir.Value, ir.Value]:
    """Each instruction of a long block → the first of its piece. The entry block allocates."""
    entry, *blocks = function.blocks
    bodies = [block.instructions[:-1] for block in blocks]
    held = sum(map(_bytes, entry.instructions)) + max(map(_held, blocks))
    if held <= _MOST_HELD and max(map(len, bodies)) <= _LONGEST_BLOCK:
        return {}
    long = (body for body in bodies if len(body) > _SHORT_BLOCK)
    return {i: body[k - k % _PIECE] for body in long for k, i in enumerate(body)}


def bounded_code(function: ir.Function, workspace: ir.Value) -> tuple[str, int]:
    """The code of the function's module, and the bytes that it needs at `workspace`."""
    # An instruction's home is None if it stays in the function itself.
    home = _cut(function).get
    instructions = [i for block in function.blocks for i in block.instructions]
    shared = dict.fromkeys(v for i in instructions for v in _operands(i) if home(v) is not home(i))
    sizes = [max(_bytes(value), _CACHE_LINE) for value in shared]
    offsets = dict(zip(shared, itertools.accumulate(sizes, initial=0), strict=False))
    needed = set(_operands(*itertools.filterfalse(home, instructions)))
    arguments = ", ".join(map(str, function.args))
    definitions = [f for f in function.module.global_values if f is not function]

    def define(header: str, lines: list[str]) -> None:
        definitions.extend([f"define {header}({arguments}) {_ATTRIBUTES} {{", *lines, "}"])

    def access(value: ir.Value, operation: str) -> str:
        """Load or store in the value's place. A variable lives there, so it needs neither."""
        address = f"getelementptr i8, ptr {workspace.get_reference()}, i64 {offsets[value]}"
        if isinstance(value, ir.AllocaInstr):
            return f"{value.get_reference()} = {address}"
        name = f'%"at{value.name}"'
        return f"{name} = {address}\n{operation}, ptr {name}, align 8"

    def fetch(value: ir.Value) -> str:
        return access(value, f"{value.get_reference()} = load {value.type}")

    def in_place(value: ir.Value) -> str:
        if value not in shared:
            return str(value)
        saved = access(value, f"store {value.type} {value.get_reference()}")
        return saved if isinstance(value, ir.AllocaInstr) else f"{value}\n{saved}"

    def outline(piece: list[ir.Value]) -> list[str]:
        name, known = f"@piece{len(definitions)}", set(piece)
        lines: list[str] = []
        for instruction in piece:
            missing = [value for value in _operands(instruction) if value not in known]
            known.update(missing)
            lines += [*map(fetch, missing), in_place(instruction)]
        define(f"internal void {name}", [*lines, "ret void"])
        return [f"call void {name}({arguments})", *(fetch(v) for v in piece if v in needed)]

    lines = []
    for block in function.blocks:
        lines.append(f'"{block.name}":')
        for first, group in itertools.groupby(block.instructions, home):
            piece = list(group)
            lines += outline(piece) if first else map(in_place, piece)
    define(f"void {function.get_reference()}", lines)
    return "\n".join(map(str, definitions + function.module.metadata)), sum(sizes)
