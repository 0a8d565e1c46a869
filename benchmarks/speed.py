"""Speed and memory, as ratios of things measured side by side. Run it on a quiet machine.

python benchmarks/speed.py [PART ...]
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))

import allocation
import big_table
import coding
import deployed
import footprint
import gpu
import many_users
import rounds
import wire

PARTS = {
    "allocators": allocation.compare,
    "allocator-scaling": allocation.scaling,
    "least-error": allocation.least_error,
    "codec": coding.compare,
    "rounds": rounds.against_bare_loop,
    "one-core": rounds.against_warm_loop,
    "sweep": rounds.sweep,
    "full-batch": rounds.full_batch,
    "methods": rounds.methods_against_spfl,
    "focus": rounds.focus_against_spfl,
    "pfl": rounds.against_pfl,
    "fedavg": rounds.against_fedavg,
    "devices": footprint.many_devices,
    "users": many_users.against_few,
    "resnet": footprint.resnet,
    "gpu": gpu.compare,
    "device": footprint.one_device,
    "deployed": deployed.against_fedavg,
    "wire": wire.against_fedavg,
    "idle": wire.idle,
    "slow-rounds": wire.slow_rounds,
    "table": big_table.against_pandas,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all"
    )
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in names:
            print(f"\n## {name}", flush=True)
            PARTS[name]()
