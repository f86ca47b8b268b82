"""Fuzz the parsers with Atheris: `python -m tests.fuzz [TARGET ...]`, which `make fuzz` runs.

A finding is an exception that is no refusal, a crash, a hang, or an input that takes too much time or memory. Its
input is kept in FOLDER/TARGET/findings, and the run goes on. Time is CPU time, so a busy machine changes no result.
"""

import argparse
import gc
import linecache
import os
import random
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import zlib
from pathlib import Path
from types import FunctionType

# Small limits keep what an input may rightly cost far below what counts as a finding.
os.environ |= {"VOPKIT_MAX_FRAME_WIDTH": "320", "VOPKIT_MAX_FRAME_HEIGHT": "240", "VOPKIT_MAX_FRAMES": "1000"}

import vopkit
from tests.fuzz.targets import TARGETS, accepts, parser_of, seeds_of, with_another_value

_SLOW_SECONDS, _HANG_SECONDS = 2, 60  # the second leaves time to compile a kernel that no seed has reached
_MOST_GROWTH_KIB = 300 << 10
_RESTART_KIB, _RESTART_STATUS = 1500 << 10, 3  # Atheris leaks the arrays that instrumented code compares
_LONGEST_INPUT = 16 << 10
_NUMBA_DECORATOR = re.compile(r"\s*@\w*(kernel|step|inlined|jit)")
_PACKAGE = str(Path(vopkit.__file__).parent)


class Campaign:
    """The files of one target. `latest` holds the count of runs, their CPU time, and the input that is being run."""

    def __init__(self, target, folder):
        self.target, self.folder = target, folder / target
        self.corpus, self.findings, self.latest = (self.folder / name for name in ("corpus", "findings", "latest"))
        for inner in (self.corpus, self.findings):
            inner.mkdir(parents=True, exist_ok=True)

    def record(self, name, data, details=""):
        """Keep the shortest input of each kind of finding."""
        path = self.findings / name
        if not path.exists() or len(data) < path.stat().st_size:
            path.write_bytes(data)
            path.with_name(f"{name}.txt").write_text(details, errors="replace")

    def run(self, seconds):
        """Start a fuzzing process, and another whenever one dies, until the time is spent. Count the findings."""
        started, runs, spent = time.monotonic(), 0, 0.0
        while spent < seconds:
            self.latest.write_bytes(b"")
            command = [sys.executable, "-m", "tests.fuzz", self.target, "--folder", self.folder.parent, "--child"]
            with (self.folder / "log").open("ab") as log:
                status = subprocess.call([*command, "--seconds", str(seconds - spent)], stdout=log, stderr=log)
            counts, _, data = self.latest.read_bytes().partition(b"\n")
            if not counts:
                sys.exit(f"the target {self.target} does not start; see {log.name}")
            runs, spent = runs + int(counts.split()[0]), spent + max(float(counts.split()[1]), 1)
            if not status:
                break
            if status == _RESTART_STATUS:
                continue
            kind = "hang" if status == -signal.SIGPROF else "crash"
            self.record(f"{kind}-{zlib.crc32(data):08x}", data, f"exit status {status}")
        found = [path.stem for path in sorted(self.findings.glob("*.txt"))]
        times = f"{spent:.0f} s of CPU, {time.monotonic() - started:.0f} s in all"
        print(f"{self.target}: {runs:,} runs, {times}, {len(found)} findings", *found, flush=True)
        return len(found)

    def fuzz(self, seconds, scratch):
        import atheris

        for number, seed in enumerate(seeds_of(self.target)):
            (self.corpus / f"seed-{number}").write_bytes(seed)
            accepts(self.target, seed, scratch)  # loads the modules and compiles the kernels
        for function in _python_functions():
            atheris.instrument_func(function)
        latest, runs, started = os.open(self.latest, os.O_WRONLY), 0, time.process_time()

        def test(data):
            nonlocal runs
            runs, spent = runs + 1, time.process_time() - started
            os.ftruncate(latest, os.pwrite(latest, f"{runs} {spent}\n".encode() + data, 0))
            if spent > seconds:
                os._exit(0)
            if _peak_kib() > _RESTART_KIB:
                os._exit(_RESTART_STATUS)
            self._try(data, scratch)

        def mutate(data, most_bytes, seed):
            if parser_of(self.target, data).is_json and seed % 2:
                return with_another_value(data, random.Random(seed))[:most_bytes]
            return atheris.Mutate(data, most_bytes)

        flags = [f"-max_len={_LONGEST_INPUT}", "-timeout=86400", f"-artifact_prefix={scratch}/"]
        atheris.Setup([sys.argv[0], str(self.corpus), *flags], test, custom_mutator=mutate)
        atheris.Fuzz()

    def _try(self, data, scratch):
        signal.setitimer(signal.ITIMER_PROF, _HANG_SECONDS)  # its signal ends the process, even inside a kernel
        started, peak = time.process_time(), _peak_kib()
        try:
            accepts(self.target, data, scratch)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            place = next((frame for frame in frames[::-1] if frame.filename.startswith(_PACKAGE)), frames[-1])
            name = f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
            self.record(name, data, traceback.format_exc())
        name = parser_of(self.target, data).read.__name__
        if (seconds := time.process_time() - started) > _SLOW_SECONDS:
            self.record(f"slow-{name}", data, f"{seconds:.1f} s")
        if (growth := _peak_kib() - peak) > _MOST_GROWTH_KIB:
            self.record(f"memory-{name}", data, f"{growth >> 10} MiB")


def _peak_kib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _python_functions():
    """The package's functions, but for those that Numba compiles: it cannot read instrumented bytecode."""
    return [
        function
        for function in gc.get_objects()
        if type(function) is FunctionType
        and (code := function.__code__).co_filename.startswith(_PACKAGE)
        and not _NUMBA_DECORATOR.match(linecache.getline(code.co_filename, code.co_firstlineno))
    ]


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("targets", nargs="*", metavar="TARGET", help=f"any of {', '.join(TARGETS)}; by default all")
    options.add_argument("--seconds", type=float, default=900, help="of CPU time for each target")
    options.add_argument("--folder", type=Path, default=Path("build/fuzz"), help="for the corpus and the findings")
    options.add_argument("--replay", type=Path, metavar="FINDING", help="run one input, and show its traceback")
    options.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    given = options.parse_args()
    if unknown := set(given.targets) - set(TARGETS):
        options.error(f"there is no target {min(unknown)}")
    if given.replay:
        with tempfile.TemporaryDirectory() as scratch:
            is_accepted = accepts(given.replay.absolute().parents[1].name, given.replay.read_bytes(), Path(scratch))
        print("accepted" if is_accepted else "refused")
    elif given.child:
        campaign = Campaign(given.targets[0], given.folder)
        shutil.rmtree(scratch := campaign.folder / "scratch", ignore_errors=True)
        scratch.mkdir()
        campaign.fuzz(given.seconds, scratch)
    else:
        sys.exit(sum(Campaign(target, given.folder).run(given.seconds) for target in given.targets or TARGETS) > 0)


if __name__ == "__main__":
    main()
