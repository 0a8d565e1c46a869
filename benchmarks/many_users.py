"""A round of 50 users, drawn from 3,500 against from 350. Only the 50 should cost time."""

import subprocess
import sys

import numpy as np

SAMPLED, EXAMPLES_EACH, ROUNDS = 50, 20, 100
# CPU seconds from the end of the first round to the end of the last, with tests and checkpoints.
RUN = """
import sys, time, spfl
from spfl.engines import launch
clock = []
launch._unwatched = lambda row: clock.append(time.process_time())
spfl.run(*sys.argv[1:])
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print((clock[-1] - clock[0]) / (len(clock) - 1), peak.split()[1])
"""


def measured(users, *words):
    """CPU seconds of a round, and peak gigabytes, in a process of its own."""
    rng, count = np.random.default_rng(0), users * EXAMPLES_EACH
    labels = rng.integers(10, size=count)
    inputs = rng.normal(size=(count, 64)) + np.eye(10, 64)[labels]
    np.savez("users.npz", x=inputs.astype("f4"), y=labels, user=np.arange(count) % users)
    data = "data=npz", "data.root=users.npz", "partition.column=user", "data.test_examples=1000"
    run = f"server.fraction={SAMPLED / users}", f"rounds={ROUNDS}", "workers=1"
    said = subprocess.check_output([sys.executable, "-c", RUN, *data, *run, *words], text=True)
    seconds, kibibytes = map(float, said.split())
    return seconds, kibibytes * 1024 / 1e9


def against_few(methods=("spfl", "spfl_focus")):
    for method in methods:
        (few, _), (many, peak) = (measured(users, f"method={method}") for users in (350, 3500))
        print(
            f"{method}, 50 of 3,500 against 50 of 350: {many / few:.2f} times {few:.3f} s of CPU, "
            f"in {peak:.2f} GB; targets 1.2, 2",
            flush=True,
        )
