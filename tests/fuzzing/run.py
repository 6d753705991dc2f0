"""Feeds changed bytes to voxkit's parsers, with every array and lane access checked. See docs/internals/fuzzing.md.

A case must end in a result or a `VoxkitError`, promptly and in little memory. Any other is saved as a finding.
"""

import argparse
import collections
import faulthandler
import os
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from random import Random

FINDINGS = Path(__file__).parent / "findings"
MOST_SECONDS, HANG_SECONDS = 1, 200  # of CPU time; the second ends the process, and leaves room for compiling
MOST_GROWTH, MOST_RESERVED = 128 << 20, 2 << 30  # bytes that a case may touch, and that all may ask for


def _peak_memory():
    if sys.platform == "linux":  # where `getrusage` starts from the peak of the parent process
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def attempt(read, data):
    """The outcome: "read", "refused", or else what went wrong."""
    from voxkit.core.errors import VoxkitError, VoxkitWarning
    from voxkit.kernels.jit import noticing_compilation

    signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)  # unlike an exception, its signal also stops a kernel
    began, memory, modules = time.process_time(), _peak_memory(), len(sys.modules)
    compiled, outcome = [], "read"
    try:
        with noticing_compilation(lambda: compiled.append(True)), warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", VoxkitWarning)
            read(data)
    except VoxkitError:
        outcome = "refused"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}\n  {str(error)[:200]!a}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    if compiled or len(sys.modules) > modules:  # that time and memory were not the case's own
        return attempt(read, data)
    if time.process_time() - began > MOST_SECONDS:
        return "too slow"
    return "too much memory" if _peak_memory() - memory > MOST_GROWTH else outcome


def fuzz(name, target, options):
    """Run the seeds, the earlier findings and new cases. Return how many kinds of fault there were."""
    known = [path.read_bytes() for path in sorted(FINDINGS.glob(f"{name}.*.bin"))]
    state, faults, began = collections.Counter(), set(), time.process_time()
    current = options.save / f"{name}.last.bin"  # stays if the process dies
    with current.open("wb", buffering=0) as file:
        for number in range(-len(target.seeds) - len(known), options.cases):
            if time.process_time() - began > options.seconds:
                break
            data = [*target.seeds, *known][number] if number < 0 else target.mutant(Random(f"{options.seed} {number}"))
            os.pwrite(file.fileno(), data, 0)
            file.truncate(len(data))
            outcome = attempt(target.read, data)
            if outcome == "refused" and number < -len(known):
                outcome = "a seed is refused"
            state[outcome] += number >= 0
            if outcome not in ("read", "refused") and (kind := outcome.partition("\n")[0]) not in faults:
                faults.add(kind)
                (path := options.save / f"{name}.{options.seed}-{number}.bin").write_bytes(data)
                print(f"{path}: {outcome}", flush=True)
    current.unlink()
    counts = f"{state.total()} cases, {state['read']} read, {state['refused']} refused"
    print(f"{name}: {counts}, {len(faults)} kinds of fault, {time.process_time() - began:.0f} s", flush=True)
    return len(faults)


def main():
    os.environ["NUMBA_BOUNDSCHECK"] = "1"  # before numba is imported
    sys.path[0] = str(Path(__file__).parents[1])
    from fuzzing.targets import TARGETS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"by default all: {', '.join(TARGETS)}")
    parser.add_argument("--cases", type=int, default=100_000, help="for each target")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="the most CPU time for each target")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, default=Path("fuzzing-findings"), help="the folder for findings")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"there is no target {min(unknown)}")
    options.save.mkdir(parents=True, exist_ok=True)
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_RESERVED, MOST_RESERVED))
    faults = 0
    for name in options.targets or TARGETS:
        with tempfile.TemporaryDirectory() as folder:
            faults += fuzz(name, TARGETS[name](Path(folder)), options)
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
