"""A kernel's variables, branches and loops. The body of a `with` is emitted once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from llvmlite import ir

from linresp.engine.values import INDEX, POINTER, Index, Operand, Value, builder, emit


class Cell(Value):
    """A mutable variable. As in C, each use reads what it holds at that point of the code."""

    def __init__(self, pointer: Any, kind: ir.Type) -> None:
        self.pointer, self.type = pointer, kind

    def raw(self) -> ir.Value:
        return self.get().raw()

    def get(self) -> Value:
        """The present value, which a later `set` does not change."""
        return emit("load", self.pointer, typ=self.type)

    def set(self, value: Operand) -> None:
        emit("store", self.like(value), self.pointer)

    def add(self, change: Operand) -> None:
        self.set(self + change)


def allocate(kind: ir.Type) -> Any:
    """Stack memory for one value."""
    with builder().goto_entry_block():
        pointer = builder().alloca(kind)
    pointer.type = POINTER
    return pointer


def local(start: Operand = 0) -> Cell:
    """A variable on the stack. LLVM keeps it in registers where it can."""
    kind = Value(start).type
    cell = Cell(allocate(kind), kind)
    cell.set(start)
    return cell


def when(condition: Value, likely: bool | None = None) -> AbstractContextManager[None]:
    """Run the body if the condition holds."""
    return builder().if_then(condition.raw(), likely)


@contextmanager
def while_loop(condition: Callable[[], Value]) -> Iterator[None]:
    """Repeat the body while the condition holds."""
    test = builder().append_basic_block("test")
    emit("branch", test)
    builder().position_at_end(test)
    with when(condition()):
        yield
        emit("branch", test)


@contextmanager
def counting(stop: Index, start: Index = 0) -> Iterator[Value]:
    """Repeat the body for start ≤ i < stop. A count of 1 that is known already needs no loop."""
    if (start, stop) == (0, 1):
        yield Value(0)
        return
    counter = local(start)
    with while_loop(lambda: counter < stop):
        yield counter.get()
        counter.set(emit("add", counter, INDEX(1), flags=["nsw"]))
