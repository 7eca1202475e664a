"""Keeps the kernel's use of the stack bounded, whatever the size of the program.

LLVM spills to the stack whatever does not fit in registers, so moving the arrays is not enough.
In a large kernel, each long block is cut into functions of bounded length, and what passes between
them lives in a workspace on the heap. The number of blocks does not depend on the program, so the
short ones can stay. The arithmetic is the same either way.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from llvmlite import ir

from linresp.engine.vector import bytes_in

#: Cutting costs speed, so a kernel stays whole up to these bytes held at once, and this length.
_MOST_HELD = 2**17
_LONGEST_BLOCK = 2**15
#: The instructions in a piece, and in a block that is not worth cutting. LLVM's time grows
#: faster than a piece's length.
_PIECE = 128
_SHORT_BLOCK = 400
#: The most bytes in an array that stays on the stack.
_LARGEST_ARRAY = 2**14
_CACHE_LINE = 64
# With probes, a stack that is too small faults on its guard page and not in other memory.
_ATTRIBUTES = 'noinline "probe-stack"="inline-asm"'


def _operands(instructions: Iterable[ir.Value]) -> list[ir.Value]:
    """The results of instructions that these use, once each and in a repeatable order."""
    used = (v for i in instructions for v in i.operands if isinstance(v, ir.Instruction))
    return list(dict.fromkeys(used))


class _Workspace:
    """Places on the heap, and the code that fills and reads them under the values' own names."""

    def __init__(self, pointer: ir.Value) -> None:
        self._pointer, self.size = pointer.get_reference(), 0
        self._offsets: dict[ir.Value, int] = {}

    def _address(self, value: ir.Value, kind: ir.Type) -> str:
        if value not in self._offsets:
            self._offsets[value] = self.size
            self.size += -(-bytes_in(kind) // _CACHE_LINE) * _CACHE_LINE
        return f"getelementptr i8, ptr {self._pointer}, i64 {self._offsets[value]}"

    def _access(self, value: ir.Value, operation: str) -> str:
        name = f'%"at{value.name}"'
        return f"{name} = {self._address(value, value.type)}\n{operation}, ptr {name}, align 8"

    def save(self, value: ir.Value) -> str:
        return self._access(value, f"store {value.type} {value.get_reference()}")

    def fetch(self, value: ir.Value) -> str:
        if isinstance(value, ir.AllocaInstr):
            return f"{value.get_reference()} = {self._address(value, value.allocated_type)}"
        return self._access(value, f"{value.get_reference()} = load {value.type}")


def _held(block: ir.Block) -> int:
    """The most bytes that the block's results fill at once, if it runs in the order written."""
    live: set[ir.Value] = set()
    held = most = 0
    for instruction in reversed(block.instructions):
        held -= bytes_in(instruction.type) if instruction in live else 0
        fresh = set(_operands([instruction])) - live
        held += sum(bytes_in(value.type) for value in fresh)
        live |= fresh
        most = max(most, held)
    return most


def _cut(function: ir.Function) -> dict[ir.Block, list[list[ir.Value]]]:
    """The pieces of each long block. The entry block holds only allocations."""
    entry, *blocks = function.blocks
    bodies = {block: block.instructions[:-1] for block in blocks}
    sizes = (bytes_in(allocation.allocated_type) for allocation in entry.instructions[:-1])
    held = sum(size for size in sizes if size <= _LARGEST_ARRAY) + max(map(_held, blocks))
    if held <= _MOST_HELD and max(map(len, bodies.values())) <= _LONGEST_BLOCK:
        return {}
    return {
        block: [body[i : i + _PIECE] for i in range(0, len(body), _PIECE)]
        for block, body in bodies.items()
        if len(body) > _SHORT_BLOCK
    }


def bounded_code(function: ir.Function, pointer: ir.Value) -> tuple[str, int]:
    """The code of the function's module, and the bytes that it needs at the argument `pointer`."""
    workspace, pieces = _Workspace(pointer), _cut(function)
    # The piece that each instruction goes to; None is the function itself.
    home: defaultdict[ir.Value, int | None] = defaultdict(lambda: None)
    for number, piece in enumerate(p for block in pieces.values() for p in block):
        home.update(dict.fromkeys(piece, number))
    instructions = [i for block in function.blocks for i in block.instructions]
    crossing = instructions if pieces else []
    shared = {v for i in crossing for v in _operands([i]) if home[v] != home[i]}
    needed = set(_operands(i for i in instructions if home[i] is None))
    arguments = ", ".join(map(str, function.args))
    definitions = [str(f) for f in function.module.global_values if f is not function]

    def define(header: str, lines: list[str]) -> None:
        definitions.append(
            "\n".join([f"define {header}({arguments}) {_ATTRIBUTES} {{", *lines, "}"])
        )

    def in_place(instruction: ir.Value) -> str:
        if not isinstance(instruction, ir.AllocaInstr):
            saved = f"\n{workspace.save(instruction)}" if instruction in shared else ""
            return f"{instruction}{saved}"
        if instruction in shared or bytes_in(instruction.allocated_type) > _LARGEST_ARRAY:
            return workspace.fetch(instruction) if instruction in needed else ""
        return str(instruction)

    def outline(piece: list[ir.Value]) -> str:
        name, known = f"@piece{home[piece[0]]}", set(piece)
        lines: list[str] = []
        for instruction in piece:
            missing = [value for value in _operands([instruction]) if value not in known]
            known.update(missing)
            lines += [*map(workspace.fetch, missing), in_place(instruction)]
        define(f"internal void {name}", [*lines, "ret void"])
        results = (workspace.fetch(value) for value in piece if value in needed)
        return "\n".join([f"call void {name}({arguments})", *results])

    lines = []
    for block in function.blocks:
        lines += [f"{block.name}:", *map(outline, pieces.get(block, []))]
        lines += [in_place(i) for i in block.instructions if home[i] is None]
    define(f"void {function.get_reference()}", lines)
    return "\n".join([*definitions, *map(str, function.module.metadata)]), workspace.size
