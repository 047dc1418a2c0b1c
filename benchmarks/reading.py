"""The time and peak memory of reading tables as they grow, and the command's wait. On Linux."""

import argparse
import gzip
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl

READ = """
import re, sys, time
from numpyro_watson import io
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
before, began = peak(), time.perf_counter()
try: outcome = getattr(io, sys.argv[1])(sys.argv[2]).x.shape
except ValueError as error: outcome = error
print(f"{time.perf_counter() - began:7.2f} s {peak() - before:6.0f} MB  {outcome}")
"""
JOINTS = Path(__file__).parents[1] / "examples" / "simulated_joints.csv"


def write_matrix(path: Path, num_rows: int) -> None:
    rng = np.random.default_rng(0)
    rows = ["\t".join(f"{v:.5f}" for v in row) for row in rng.lognormal(size=(500, 1000))]
    with path.open("w") as file:
        file.write("\t".join(["gene", *(f"s{j}" for j in range(1000))]) + "\n")
        file.writelines(f"g{i}\t{rows[i % 500]}\n" for i in range(num_rows))


def write_workbook(path: Path, num_rows: int) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["gene", *(f"s{j}" for j in range(50))])
    for i, row in enumerate(np.random.default_rng(0).random((num_rows, 50)).tolist()):
        sheet.append([f"g{i}", *row])
    book.save(path)


def write_planes(path: Path, num_rows: int) -> None:
    angles = np.random.default_rng(0).random((num_rows, 2)) * [360, 90]
    np.savetxt(path, angles, "%.2f", ",", header="strike,dip", comments="")


def write_too_much(path: Path, gigabytes: int) -> None:
    piece = gzip.compress((b"0.125\t" * 999 + b"1\n") * 1700)
    path.write_bytes(piece * 100 * gigabytes)


def seconds(*arguments: str, cache: str) -> float:
    began, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--command-only", action="store_true", help="skip the large files")
    files = [
        (write_matrix, "read_matrix", (6000, 60_000)),
        (write_workbook, "read_matrix", (2000, 20_000)),
        (write_planes, "read_orientations", (100_000, 1_000_000)),
        (write_too_much, "read_matrix", (30,)),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for write, reader, sizes in [] if parser.parse_args().command_only else files:
            for size in sizes:
                write(path := Path(folder, "table"), size)
                print(f"{write.__name__:15} {size:8} {path.stat().st_size / 1e6:5.0f} MB", end=" ")
                sys.stdout.flush()
                subprocess.run([sys.executable, "-c", READ, reader, path], check=True)

        command = "-m", "numpyro_watson"
        sets = *command, "sets", str(JOINTS)
        for name, arguments in {
            "--help": (*command, "--help"),
            "sets": sets,
            "sets, every choice given": (*sets, "--sets=3", "--shape=round", "--no-background"),
        }.items():
            caches = [tempfile.mkdtemp(dir=folder) for _ in range(3)]
            times = [[seconds(*arguments, cache=cache) for _ in range(2)] for cache in caches]
            print("{:25} first {:5.2f} s, second {:5.2f} s".format(name, *np.median(times, axis=0)))


if __name__ == "__main__":
    main()
