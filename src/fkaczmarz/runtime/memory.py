"""The memory plan: a stage declares its bytes, and is allotted threads and room."""

import sys

from fkaczmarz.arrays import MB
from fkaczmarz.records import dataclass

#: For each thread: its stack, its share of the allocator, and the buffers of BLAS and of one pass.
THREAD_BYTES = 6 * MB
#: Reads from a network mostly wait, so this many are kept in flight however few cores there are.
REMOTE_READERS = 16
LEAST_ROOM, MOST_ROOM = 8 * MB, 256 * MB
#: What Numba takes once it is loaded, and while it compiles a loop. Those were measured at 101 and 125 MiB.
LOADED_COMPILER_BYTES, COMPILER_BYTES = 104 * MB, 128 * MB
#: What compiling a loop may add once Numba is loaded.
_COMPILING_BYTES = 48 * MB


@dataclass(frozen=True)
class Needs:
    """What a stage of work takes, in bytes."""

    #: Arrays that live as long as the stage.
    held: int = 0
    #: What each worker holds besides ``THREAD_BYTES``: its scan, and its partial results.
    per_worker: int = 0
    #: The range of the room for blocks and buffers.
    least_room: int = LEAST_ROOM
    most_room: int = MOST_ROOM
    #: A step that runs before anything is held, such as a copy to scratch.
    alone: int = 0
    remote: bool = False


@dataclass(frozen=True)
class Allotment:
    workers: int
    #: For blocks and buffers. It moves in coarse steps, so that a slightly different cap gives the same bits.
    room: int


def compiler_bytes() -> int:
    """What a plan must set aside for compiled loops. After an earlier call, the baseline has counted Numba itself."""
    return _COMPILING_BYTES if "fkaczmarz.compiling" in sys.modules else COMPILER_BYTES


def usable(spare: int) -> int:
    """What may be planned of ``spare`` bytes. The rest is for the allocator's waste."""
    return spare * 15 // 16


def allot(needs: Needs, spare: int, threads: int) -> Allotment | None:
    """The most workers, up to ``threads``, and the most room that ``spare`` bytes allow. None if they are too few."""
    left, each = usable(spare) - needs.held, needs.per_worker + THREAD_BYTES
    wanted = max(threads, REMOTE_READERS) if needs.remote else threads
    workers = min(wanted, (left - needs.least_room) // each)
    if workers < 1 or usable(spare) < needs.alone:
        return None
    # Extra threads must not starve the buffers.
    workers = max(1, min(workers, (left - min(left // 4, 16 * MB)) // each))
    room = max(1, min(left - workers * each, needs.most_room))
    return Allotment(workers, max(needs.least_room, room - room % (1 << max(0, room.bit_length() - 2))))
