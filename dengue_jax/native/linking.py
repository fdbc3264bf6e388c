"""From LLVM text to machine code that XLA can call by name."""

import ctypes
import functools
import hashlib
import os
import threading

import jax
import llvmlite.binding as llvm

from dengue_jax.native import cache
from dengue_jax.native.arithmetic import C_FUNCTIONS
from dengue_jax.native.values import Unsupported

# LLVM itself calls these, for instructions that a processor may lack.
_IMPLIED = ("ceil", "floor", "fmod", "round", "roundeven", "sincos")

_lock = threading.Lock()
# XLA cannot forget a handler, so its code is kept for the life of the process.
_engines: dict[str, llvm.ExecutionEngine] = {}


@functools.cache
def processor_features() -> str:
    """Of this machine, once LLVM is ready to compile for it."""
    if os.name != "posix":
        raise Unsupported("native kernels need Linux or macOS")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # LLVM would end the process if it could not find a function.
    mathematics = ctypes.CDLL(None if hasattr(ctypes.CDLL(None), "sin") else "libm.so.6")
    for name in (base + kind for base in (*C_FUNCTIONS, *_IMPLIED) for kind in ("", "f")):
        if function := getattr(mathematics, name, None):
            llvm.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM then goes by the processor's name.
        return ""


def register(text: str) -> str:
    """The name of the module's `handler`. It depends on the text alone, so that XLA's cache of
    compiled programs serves the next process too."""
    name = f"native_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _engines:
            engine = _compile(text)
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(engine.get_function_address("handler"))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _engines[name] = engine
    return name


def _compile(text: str) -> llvm.ExecutionEngine:
    processor, features = llvm.get_host_cpu_name(), processor_features()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=processor, features=features, opt=2, jit=True
    )
    # Machines of different kinds may share a home folder.
    key = f"{llvm.llvm_version_info} {machine.triple} {processor} {features} {text}"
    known = cache.recall(key)
    module = llvm.parse_assembly("" if known else text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.set_object_cache(lambda _, code: cache.keep(key, code), lambda _: known)
    engine.finalize_object()
    return engine
