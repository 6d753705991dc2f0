"""What the benchmarks share: timers and a table printer."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

INSTRUCTIONS_A_CYCLE = 4  # a core has four vector pipes
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+popcnt"}


def use_avx2_alone() -> None:
    """Start this script anew, unless numba already compiles for AVX2 alone."""
    if not _AVX2.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | _AVX2)


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of several timings in seconds, after one run that compiles and warms up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def clock_hertz() -> float:
    """The rate a core really runs at, which is above its nominal one: from a chain of one-cycle instructions."""
    import numba

    @numba.njit
    def shift_and_xor(state: np.uint64, rounds: int) -> np.uint64:
        for _ in range(rounds):
            state ^= state << np.uint64(13)
            state ^= state >> np.uint64(7)
        return state

    rounds, cycles_a_round = 10**8, 4
    return rounds * cycles_a_round / fastest(lambda: shift_and_xor(np.uint64(1), rounds))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)
