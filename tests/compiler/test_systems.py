"""Kernels compiled here for other systems must ask only for functions that those systems have."""

import json
import os
import struct
import subprocess
import sys

import pytest
from llvmlite import binding

from sealpop.compiler import llvm, native
from sealpop.compiler.llvm import loops
from sealpop.compiler.native import Kernel
from sealpop.compiler.program import Program
from sealpop.compiler.symbols import OPERATIONS, apply, inputs, symbol_array
from sealpop.compiler.traced_draws import TracedQuantiles

# On Windows, llvmlite adds the "-elf". The oldest processors lack instructions, for which LLVM calls functions.
WINDOWS, MACOS = "x86_64-pc-windows-msvc-elf", "arm64-apple-darwin"
USUAL = [(WINDOWS, "haswell"), (MACOS, "apple-m1")]
OTHERS = [(WINDOWS, "x86-64"), (WINDOWS, "skylake-avx512")]
# Functions of C99 that both Windows' ucrtbase.dll and macOS's libSystem export under these names.
C_LIBRARY = {"sin", "cos", "tanh", "atan", "erfc", "lgamma", "floor", "rint", "calloc", "free", "memcpy"}
# `patched` gives the linker these itself.
SLOW_PATHS = {f"sealpop.numba.core.ccallback._slow_{name}" for name in ("binomial", "poisson")}
# ntdll.dll, which is in every process, exports the stack probe.
AVAILABLE = {WINDOWS: C_LIBRARY | SLOW_PATHS | {"__chkstk"}, MACOS: {f"_{name}" for name in C_LIBRARY | SLOW_PATHS}}


def elf_symbols(code):
    """Each symbol's name, and whether it is defined."""
    start, count = struct.unpack_from("<Q12xH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, start + 64 * k) for k in range(count)]
    [(_, offset, size, names)] = [section for section in sections if section[0] == 2]
    for name, section in struct.iter_unpack("<I2xH16x", code[offset + 24 : offset + size]):
        yield code[sections[names][1] + name :].partition(b"\0")[0].decode(), section != 0


def mach_o_symbols(code):
    at = 32
    while (command := struct.unpack_from("<6I", code, at))[0] != 2:
        at += command[1]
    _, _, offset, count, names, _ = command
    for name, section in struct.iter_unpack("<IxB10x", code[offset : offset + 16 * count]):
        yield code[names + name :].partition(b"\0")[0].decode(), section != 0


def wanted(text, triple, processor):
    """The functions that the linker must find, on that system, for this text to run."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(triple).create_target_machine(processor, opt=1, codemodel="large", jit=True)
    symbols = dict((elf_symbols if triple == WINDOWS else mach_o_symbols)(native.object_code(text, machine)))
    assert symbols["kernel" if triple == WINDOWS else "_kernel"]
    return {name for name, defined in symbols.items() if not defined}


@pytest.mark.parametrize(("triple", "processor"), [*USUAL, OTHERS[0]])
def test_every_operation_links(triple, processor):
    x = inputs(0, 3)
    program = Program.of([apply(op, *x[: getattr(function, "nin", 3)]) for op, function in OPERATIONS.items()])
    functions = wanted(llvm.assembly(program, 1, (), 2, {}), triple, processor)
    assert functions <= AVAILABLE[triple] and functions & {"lgamma", "_lgamma"}


@pytest.mark.parametrize(("triple", "processor"), USUAL)
def test_the_slow_paths_of_counts_link(triple, processor):
    n, p, *noise = symbol_array(inputs(0, 4)).reshape(4, 1, 1)
    draw = TracedQuantiles(noise)
    program = Program.of([draw.binomial(n, p)[0, 0], draw.poisson(n)[0, 0]])
    functions = wanted(llvm.assembly(program, 1, (), 2, {}), triple, processor)
    assert functions <= AVAILABLE[triple] and {name.removeprefix("_") for name in functions} >= SLOW_PATHS
    assert all(map(binding.address_of_symbol, SLOW_PATHS))


def test_a_large_frame_is_probed_in_each_systems_own_way():
    text = "declare void @part0(ptr, ptr, i64, ptr)\n" + loops([8], lanes=8, parts=1, slots=1000)
    assert [wanted(text, *system) for system in USUAL] == [{"part0", "__chkstk"}, {"_part0"}]


def test_a_processor_whose_features_cannot_be_listed_is_known_by_its_name(monkeypatch):
    def unknown():
        raise RuntimeError("failed to get host cpu features.")

    monkeypatch.setattr(binding, "get_host_cpu_features", unknown)
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: "generic")
    assert Kernel(Program.of([inputs(0, 1)[0] * 3]), 1, (), 8).address


# In a process of its own, since this one may have compiled some of them already.
RECORD = """
import json, sys
import numpy as np
import sealpop
from sealpop.compiler import native

texts, compile_here = [], native.object_code
native.object_code = lambda text, machine: texts.append(text) or compile_here(text, machine)
counts = sealpop.Counts(2000, ("A",), np.array([[1000.0], [1120], [1180], [1310]]))
sealpop.fit(pups=counts, workers=1, **json.loads(sys.argv[1]))
print(json.dumps(texts))
"""
ENGINES = {
    "exact": {"ess": 50},
    "liu-west": {"particles": 50_000, "runs": 1},
    "limit": {"ess": 50, "discount": 0.99},
    "nuts": {"ess": 20},
}


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_every_kernel_of_an_engine_links(engine, tmp_path):
    options, environment = (
        json.dumps({"engine": engine} | ENGINES[engine]),
        os.environ | {"SEALPOP_CACHE_DIR": str(tmp_path)},
    )
    ran = subprocess.run([sys.executable, "-c", RECORD, options], env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    for triple, processor in USUAL + OTHERS:
        functions = set().union(*(wanted(text, triple, processor) for text in set(json.loads(ran.stdout))))
        assert functions and functions <= AVAILABLE[triple]
        if engine == "nuts":
            assert "calloc" in {name.lstrip("_") for name in functions}
