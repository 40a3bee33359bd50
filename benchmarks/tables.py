"""Reading a clean table, against `pandas.read_csv`, at two sizes: python -m benchmarks.tables"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

_MEASURE = """
import sys, time, warnings, pandas, eegdl.data.reading
def megabytes(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0]) / 1024
warnings.simplefilter("ignore")
before, start = megabytes("VmRSS"), time.process_time()
count = len({reader}(sys.argv[1]))
print(count, time.process_time() - start, megabytes("VmHWM") - before)
"""
_RATE, _MINUTES = 250, 2


def write(path: Path, megabytes: int) -> int:
    """Sixteen channels with a time and a marker column. Returns the number of cues."""
    count, rng, pieces = 60 * _MINUTES * _RATE, np.random.default_rng(0), 0
    frame = pd.DataFrame(rng.normal(0, 20, (count, 16)).round(4), columns=[f"E{i}" for i in range(16)])
    frame["marker"] = ""
    frame.loc[_RATE :: 6 * _RATE, "marker"] = ["left", "right"] * (5 * _MINUTES)
    header, *rows = frame.to_csv(index=False).splitlines()
    with path.open("w") as handle:
        handle.write(f"time,{header}\n")
        while handle.tell() < megabytes * 1e6:
            handle.writelines(f"{(pieces * count + i) / _RATE:.3f},{row}\n" for i, row in enumerate(rows))
            pieces += 1
    return pieces * 10 * _MINUTES


def measure(reader: str, path: Path) -> list[float]:
    done = subprocess.run([sys.executable, "-c", _MEASURE.format(reader=reader), path], capture_output=True, check=True)
    return [float(word) for word in done.stdout.split()]


def main() -> None:
    print("| File | `eegdl.read` | `pandas.read_csv` | Ratio | Our memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for megabytes in (20, 200, *map(int, sys.argv[1:])):
            cues = write(path := Path(folder, "table.csv"), megabytes)
            (trials, ours, peak), (_, theirs, _) = (measure(name, path) for name in ("eegdl.read", "pandas.read_csv"))
            assert trials == cues
            size = path.stat().st_size / 1e6
            print(
                f"| {size:.0f} MB | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.1f}x | {peak:.0f} MB |", flush=True
            )


if __name__ == "__main__":
    main()
