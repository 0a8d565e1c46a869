"""The peak memory of LoRA on distilgpt2 with 20 users, on Linux.

python benchmarks/language_memory.py FORTUNES_FOLDER

The folder is /usr/share/games/fortunes, from Debian's package `fortunes`.
"""

import argparse
import re
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

MODEL = "model=causal_lm", "model.pretrained=distilbert/distilgpt2", "model.lora_rank=8"


def held(process):
    """A process's share of the memory that is no file's, and the bytes of files that it maps."""
    rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
    size = {name: 1024 * int(kib) for name, kib in re.findall(r"(\w+): +(\d+) kB", rollup)}
    return size["Pss_Anon"] + size["Pss_Shmem"], size["Rss"] - size["Anonymous"]


def peak_memory(fortunes, scratch):
    """The peak bytes of all processes of a run with the default settings, cut to two rounds."""
    files = [path for path in Path(fortunes).iterdir() if not path.suffix]
    (root := scratch / "text").mkdir()
    for file in sorted(files, key=lambda path: -path.stat().st_size)[:20]:
        (root / file.name).write_text(file.read_text("utf-8")[:4000], "utf-8")
    words = [*MODEL, f"data.root={root}", "method=spfl_focus", "rounds=2"]
    run, peak = psutil.Popen([sys.executable, "-m", "spfl", "run", *words], cwd=scratch), 0
    while run.poll() is None:
        with suppress(psutil.Error, OSError, KeyError):  # A process has just ended.
            own, mapped = zip(*map(held, [run, *run.children(recursive=True)]), strict=True)
            peak = max(peak, sum(own) + max(mapped))
        time.sleep(0.3)
    return peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fortunes")
    with tempfile.TemporaryDirectory() as scratch:
        print(f"{peak_memory(parser.parse_args().fortunes, Path(scratch)) / 1e9:.2f} GB")
