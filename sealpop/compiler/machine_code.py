"""From LLVM's assembly text to a function in memory. A long one is kept on disk, where that is possible."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

# Shorter texts compile in a hundredth of a second.
WORTH_KEEPING = 5_000
MOST_KEPT = 1000
# A large frame must touch each page of the stack, or it could step over the guard page. Linux does so only if asked.
# Windows always does, by its own __chkstk, and there LLVM would take "inline-asm" for the name of a function.
PROBE_STACK = '\nattributes #0 = { "probe-stack"="inline-asm" }'


def load(text: str) -> tuple[Any, int]:
    """What owns the code, and the address of its function `kernel`."""
    import llvmlite
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # On some systems LLVM knows them only from the processor's name.
        features = ""
    processor = binding.get_host_cpu_name(), features
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(*processor, opt=1, jit=True)
    name = hashlib.sha256(repr((llvmlite.__version__, target.triple, processor)).encode() + text.encode()).hexdigest()
    path = Path(os.environ.get("SEALPOP_CACHE_DIR") or platformdirs.user_cache_dir("sealpop")) / f"{name}.kernel"
    keep = len(text) > WORTH_KEEPING
    if not (keep and (code := _read(path))):
        code = object_code(text, machine)
        if keep:
            _write(path, code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, engine.get_function_address("kernel")


def object_code(text: str, machine: Any) -> bytes:
    """The text is the same for every system. `machine` is LLVM's description of the one to compile for."""
    from llvmlite import binding

    return machine.emit_object(binding.parse_assembly(text + PROBE_STACK * ("linux" in machine.triple)))


def _read(path: Path) -> bytes:
    """Nothing if it is absent or damaged. The file starts with its own hash."""
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    return b""


def _write(path: Path, code: bytes) -> None:
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".kernel", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
        for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-MOST_KEPT]:
            old.unlink()
