"""The function that XLA calls: it finds the buffers, and shares groups of lanes among threads."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

import jax

from dengue_jax.native.arrays import Stored
from dengue_jax.native.translation import Program
from dengue_jax.native.values import Unsupported

_ALIGNMENT = 64

# As in jaxlib's xla/ffi/api/c_api.h, up to the last field used. One major version keeps them.
_TYPES = """
%Buffer = type {i64, ptr, i32, ptr, i64, ptr}
%Buffers = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %Buffers, %Buffers}
%Extension = type {i64, i32, ptr, ptr}
%Metadata = type {i64, i64, ptr, i32, i32, i32}
%Job = type {ptr, i64, i64}
"""


@functools.cache
def api_version() -> tuple[int, int]:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    text = header.read_text(encoding="utf-8") if header.exists() else ""
    found = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", text))
    if found.get("MAJOR") != "0" or "MINOR" not in found:
        raise Unsupported("this jaxlib has a foreign function interface of another version")
    return 0, int(found["MINOR"])


def module_text(program: Program, operands: Sequence[Sequence[int]]) -> tuple[str, int]:
    """A module that defines `handler`, and the bytes of scratch that each thread needs.

    Each of its `operands` holds those of the program's inputs that it lists, end to end.
    Its last result is the scratch, shaped [thread, byte]. Wide buffers are [group, ..., lane].
    Both counts are read from the shapes, so the code is the same for a batch of any size.
    """
    code, (major, minor) = program.code, api_version()
    lookups, pointers, scratch = [], {}, 0

    def find(array: Stored, side: int, place: int, skip: int = 0) -> None:
        row = f"i64 %group, i64 {array.nbytes}" if array.wide else f"i64 1, i64 {skip}"
        lookups.append(
            f"{array.pointer} = call ptr @data(ptr %frame, i32 {side}, i64 {place}, {row})"
        )
        pointers[array.pointer] = f"ptr noalias {array.pointer}"

    for place, members in enumerate(operands):
        arrays = [program.inputs[i] for i in members]
        for i, array in enumerate(arrays):
            find(array, 0, place, sum(earlier.nbytes for earlier in arrays[:i]))
    for place, array in enumerate(program.outputs):
        find(array, 1, place)
    for name, size in code.buffers.items():
        if name not in pointers:
            lookups.append(f"{name} = getelementptr i8, ptr %scratch, i64 {scratch}")
            pointers[name] = f"ptr noalias {name}"
            scratch += -(-size // _ALIGNMENT) * _ALIGNMENT
    signature, last = ", ".join(pointers.values()), len(program.outputs)
    lines, found, declared = map("\n".join, (code.lines, lookups, code.globals.values()))
    start = "@share(ptr %frame)" if code.lanes > 1 else "@group(ptr %frame, i64 0, i64 0)"
    text = f"""{_TYPES}
{declared}

; Without a frame pointer LLVM cannot align the stack, and saved vectors straddle cache lines.
define internal void @kernel({signature}) noinline nounwind "frame-pointer"="all" {{
{lines}
ret void
}}

define internal void @group(ptr %frame, i64 %thread, i64 %group) {{
%scratch = call ptr @data(ptr %frame, i32 1, i64 {last}, i64 %thread, i64 {scratch})
{found}
call void @kernel({signature})
ret void
}}

define internal ptr @buffer(ptr %frame, i32 %side, i64 %place) {{
  %sides = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %list.at = getelementptr %Buffers, ptr %sides, i32 %side, i32 4
  %list = load ptr, ptr %list.at
  %buffer.at = getelementptr ptr, ptr %list, i64 %place
  %buffer = load ptr, ptr %buffer.at
  ret ptr %buffer
}}

define internal ptr @data(ptr %frame, i32 %side, i64 %place, i64 %row, i64 %stride) noinline {{
  %buffer = call ptr @buffer(ptr %frame, i32 %side, i64 %place)
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  %skipped = mul i64 %row, %stride
  %own = getelementptr i8, ptr %data, i64 %skipped
  ret ptr %own
}}

define ptr @handler(ptr %frame) {{
entry:
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %run, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asked = icmp eq i32 %kind, 1
  br i1 %asked, label %describe, label %run
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store [3 x i32] [i32 {major}, i32 {minor}, i32 0], ptr %version.at
  ret ptr null
run:
  call void {start}
  ret ptr null
}}
"""
    return text + (_sharing(last) if code.lanes > 1 else ""), scratch


def _sharing(scratch_place: int) -> str:
    """Threads take the next group until none is left, so one that fails to start is not missed."""
    return f"""
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)

define internal i64 @rows(ptr %frame, i64 %place) {{
  %buffer = call ptr @buffer(ptr %frame, i32 1, i64 %place)
  %shape.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 5
  %shape = load ptr, ptr %shape.at
  %rows = load i64, ptr %shape
  ret i64 %rows
}}

define internal ptr @work(ptr %job) noinline {{
entry:
  %frame = load ptr, ptr %job
  %groups = call i64 @rows(ptr %frame, i64 0)
  %threads.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %taken.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %thread = atomicrmw add ptr %threads.at, i64 1 monotonic
  br label %take
take:
  %group = atomicrmw add ptr %taken.at, i64 1 monotonic
  %left = icmp slt i64 %group, %groups
  br i1 %left, label %solve, label %end
solve:
  call void @group(ptr %frame, i64 %thread, i64 %group)
  br label %take
end:
  ret ptr null
}}

define internal void @share(ptr %frame) {{
  %job = alloca %Job
  store %Job zeroinitializer, ptr %job
  store ptr %frame, ptr %job
  %threads = call i64 @rows(ptr %frame, i64 {scratch_place})
  call void @recruit(ptr %job, i64 %threads)
  ret void
}}

define internal void @recruit(ptr %job, i64 %threads) {{
entry:
  %helper.at = alloca ptr
  %others = sub i64 %threads, 1
  %wanted = icmp sgt i64 %others, 0
  br i1 %wanted, label %start, label %alone
start:
  %error = call i32 @pthread_create(ptr %helper.at, ptr null, ptr @work, ptr %job)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %helped, label %alone
helped:
  call void @recruit(ptr %job, i64 %others)
  %helper = load ptr, ptr %helper.at
  call i32 @pthread_join(ptr %helper, ptr null)
  ret void
alone:
  call ptr @work(ptr %job)
  ret void
}}
"""
