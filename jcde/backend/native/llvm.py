"""From LLVM's text to object code for this machine, and from that to functions in this process."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

WITH_PASSES = 3
_libraries = itertools.count()


@functools.cache
def _binding() -> Any:
    import llvmlite.binding  # slow to import, and the papers' algorithms seldom need it

    llvmlite.binding.initialize_native_target()
    llvmlite.binding.initialize_native_asmprinter()
    return llvmlite.binding


def _machine(level: int) -> Any:
    llvm = _binding()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), features, level, reloc="pic", codemodel="small"
    )


def object_code(text: str, level: int) -> bytes:
    """The `level` is that of the code generator. Only at the highest do passes run before it."""
    machine, module = _machine(level), _binding().parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    if level == WITH_PASSES:
        options = _binding().create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_vectorization = False
        builder = _binding().create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


@functools.cache
def _linker() -> Any:
    return _binding().create_lljit_compiler(use_jit_link=True)


def linked(objects: Sequence[bytes], names: Sequence[str]) -> Any:
    """The addresses of these functions, by their names. The code is unloaded with this object."""
    builder = _binding().JITLibraryBuilder().add_current_process()
    for code in objects:
        builder.add_object_img(code)
    for name in names:
        builder.export_symbol(name)
    return builder.link(_linker(), f"jcde{next(_libraries)}")


# How each processor is told to treat subnormal numbers as 0, and to stop again.
_FLUSHING = {
    "x86_64": (
        """%old = alloca i32
        %new = alloca i32
        call void @llvm.x86.sse.stmxcsr(ptr %old)
        %mode = load i32, ptr %old
        %flushing = or i32 %mode, 32832
        store i32 %flushing, ptr %new
        call void @llvm.x86.sse.ldmxcsr(ptr %new)""",
        "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
    ),
    "aarch64": (
        """%mode = call i64 @llvm.aarch64.get.fpcr()
        %flushing = or i64 %mode, 16777216
        call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}


def entry_for_python() -> str:
    """`resume` without subnormal numbers, as it runs on XLA's threads."""
    processor = _binding().get_process_triple().partition("-")[0].replace("arm64", "aarch64")
    before, after = _FLUSHING.get(processor, ("", ""))
    return f"""define i32 @from_python(ptr %memory) nounwind {{
        {before}
        %site = call i32 @resume(ptr %memory)
        {after}
        ret i32 %site
    }}"""
