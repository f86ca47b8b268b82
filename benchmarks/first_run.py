"""The time of a first default job, with no compiled kernels and the models at hand, beside another checkout's."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import sample_label_map, write_sample


def first_job(checkout: Path, folder: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "vopkit", "transcode", folder / "sample.mpg", "--mask", folder / "first.png"]
        began, before = time.perf_counter(), os.times()
        subprocess.run(
            [*command, "-o", Path(cache, "package")],
            cwd=checkout,
            env=os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)},
            capture_output=True,
            check=True,
        )
        seconds, cpu = time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])
    print(f"{checkout.name:20} {seconds:5.1f} s, {cpu:5.1f} s of CPU", flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="a checkout of another release")
    baseline = parser.parse_args().baseline.resolve()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_sample(folder / "sample.mpg")
        (folder / "first.png").write_bytes(encode_label_map(sample_label_map(0)))
        print(f"ratio {first_job(Path(__file__).parents[1], folder) / first_job(baseline, folder):.2f}")


if __name__ == "__main__":
    main()
