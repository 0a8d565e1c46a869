"""Loading a table of a million rows, against pandas reading the same file."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 1_000_000
SETUP = """
import time, pandas
from spfl.conf.resume import resolve
from spfl.workload import datasets
settings = resolve({"data": "csv", "data.root": "big.csv"})
started = time.process_time()
"""
REPORT = """
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.process_time() - started, peak.split()[1])
"""


def measured(code):
    """CPU seconds and peak gigabytes, in a process of its own."""
    said = subprocess.check_output([sys.executable, "-c", SETUP + code + REPORT], text=True)
    seconds, kibibytes = map(float, said.split())
    return seconds, kibibytes * 1024 / 1e9


def against_pandas():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(ROWS, 7)).round(4), columns=list("abcdefg"))
    table["g"] = table["g"].mask(rng.random(ROWS) < 0.05)
    table["region"] = rng.choice(["north", "south", "east", "west"], ROWS)
    table["label"] = np.where(table["a"] + rng.normal(size=ROWS) > 0, "yes", "no")
    table.to_csv("big.csv", index=False)
    seconds, peak = measured("datasets.checked(settings, need_train=True)")
    bare, bare_peak = measured("pandas.read_csv('big.csv')")
    print(f"{ROWS:,} rows in {Path('big.csv').stat().st_size / 2**20:.0f} MiB")
    print(f"spfl    {seconds:4.1f} s  {peak:.2f} GB, to read, check, split and standardise")
    print(f"pandas  {bare:4.1f} s  {bare_peak:.2f} GB, to read; ratio {seconds / bare:.1f}")
