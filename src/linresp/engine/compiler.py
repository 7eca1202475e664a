"""From LLVM code to a callable address for the CPU at hand, with a cache on disk.

A file is named by the hash of all that its code depends on, begins with the hash of its contents,
and appears by an atomic rename. So processes and machines can share the folder without locks.
Its time of modification is that of its last use, and the least recently used files are deleted.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from linresp.errors import InputError, RunError
from linresp.files import write_atomically

#: Far more than one study compiles, and few enough to list after each compilation.
MAX_FILES = 2000
MAX_BYTES = 256 * 2**20
# The folder may hold a user's files too. A partial file is what a killed writer leaves.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.kernel|\.[0-9a-f]{32}\.partial")

# Finalisers and Numba enter LLVM under this lock of llvmlite's too. It has no public name.
_LOCK = llvm.ffi.lib._lock
if hasattr(os, "register_at_fork"):
    # A fork waits until no thread is in LLVM, since the child would inherit its locks for good.
    os.register_at_fork(
        before=_LOCK.__enter__, after_in_parent=_LOCK.__exit__, after_in_child=_LOCK.__exit__
    )

# Every setting of the optimiser is in this file, so none can be left out of the cache's key.
_SETTINGS = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()


def _evict(folder: Path) -> None:
    """Delete the least recently used files beyond the bounds. Others may be doing so too."""
    files = []
    for path in folder.iterdir():
        if _OWN_FILE.fullmatch(path.name):
            with contextlib.suppress(OSError):
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(files, reverse=True), start=1):
        total += size
        if count > MAX_FILES or total > MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What `build` returns, from the disk if a sound copy is stored under this description."""
    name = hashlib.sha256(description.encode()).hexdigest()
    folder = os.environ.get("LINRESP_CACHE_DIR") or platformdirs.user_cache_dir("linresp")
    path = Path(folder, f"{name}.kernel")

    def seal(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == seal(stored[32:]):
            # A read-only cache is still read.
            with contextlib.suppress(OSError):
                os.utime(path)
            return stored[32:]
    code = build()
    with contextlib.suppress(OSError):
        write_atomically(path, seal(code) + code)
    with contextlib.suppress(OSError):
        _evict(path.parent)
    return code


@dataclass(frozen=True)
class Target:
    """A CPU, as LLVM names it."""

    cpu: str
    features: str

    @property
    def register_bits(self) -> int:
        """The width of a vector register."""
        present = self.features.split(",")
        return 512 if "+avx512f" in present else 256 if "+avx" in present else 128

    def machine(self) -> Any:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        return target.create_target_machine(self.cpu, self.features, opt=2, jit=True)


def host_target() -> Target:
    """The CPU that this runs on. LINRESP_TARGET=avx2 leaves its AVX-512 unused."""
    choice = os.environ.get("LINRESP_TARGET") or "native"
    if choice not in ("native", "avx2"):
        raise InputError(f"LINRESP_TARGET must be native or avx2, not {choice!r}.")
    features = llvm.get_host_cpu_features()
    if choice == "avx2":
        features.update({name: False for name in features if name.startswith(("avx512", "avx10"))})
    return Target(llvm.get_host_cpu_name(), features.flatten())


def _optimise(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The code arrives already simplified. LLVM's standard pipelines only take longer.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module


def assembly(text: str, target: Target) -> str:
    """The instructions that `load` would run, for reading and counting."""
    with _LOCK:
        machine = target.machine()
        return str(machine.emit_assembly(_optimise(text, machine)))


def _require_executable_memory() -> None:
    """LLVM ignores the system's refusal, and the first call of the kernel would then crash."""
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise RunError(
            "This process may not make memory executable, which linresp needs to run its compiled "
            f"kernel ({os.strerror(error.errno or 0)}). Run it without that restriction: the usual "
            "causes are systemd's MemoryDenyWriteExecute and SELinux's deny_execmem."
        ) from error


@functools.lru_cache(maxsize=64)
def load(text: str, entry_point: str, target: Target) -> tuple[int, object]:
    """The function's address, and the object that keeps it valid."""
    _require_executable_memory()
    with _LOCK:
        machine = target.machine()
        versions = (llvmlite.__version__, llvm.llvm_version_info)
        description = f"{versions}\n{_SETTINGS}\n{machine.triple}\n{target}\n{text}"
        code = cached(description, lambda: machine.emit_object(_optimise(text, machine)))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine.get_function_address(entry_point), engine
