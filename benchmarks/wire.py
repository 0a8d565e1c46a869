"""A node's bytes at the socket, and a round's time on a slow link. docs/bytes.md has the method.

It needs Linux with `unshare`, `ip` and `tc`, and shapes only a network namespace of its own.
"""

import csv
import itertools
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from deployed import DEVICES, FEDAVG, write_noise
from relay import Relay

from spfl.engines.federation import federation

ROOT = Path(__file__).resolve().parents[1]
RATE = "256kbit"
OURS = (
    "experiment=benchmark method=spfl_focus data=npz data.root=noise.npz eval_every=1e6 "
    "channel=budget channel.uplink_bytes=2000 channel.downlink_bytes=4000"
)
ROUNDS, CHECKPOINT, FEDAVG_ROUNDS = 16, 10, 4
SETTLE_S, IDLE_S = 140, 240
SLOW_S, SLOW_ROUNDS = 60, 7
PAIRS = {  # Whether the link is Flower's own, and whether the node is.
    "spfl-node with spfl-link": (False, False),
    "spfl-node with flower-superlink": (True, False),
    "flower-supernode with flower-superlink": (True, True),
}
_QUEUES = itertools.count(1)


def _type(line):
    subprocess.run(line.split(), check=True)


def _shape(port):
    """Limit what goes to this port to RATE, and likewise what comes from it."""
    for end in ("dport", "sport"):
        queue = f"1:{next(_QUEUES)}"
        _type(f"tc class add dev lo parent 1: classid {queue} htb rate {RATE}")
        match = f"u32 match ip {end} {port} 0xffff"
        _type(f"tc filter add dev lo parent 1: protocol ip {match} flowid {queue}")


@contextmanager
def _deployment(stock_link=False, stock_nodes=False, devices=DEVICES, config=""):
    """A federation whose nodes each have a shaped link and a relay, and the first node's relay."""
    logs = Path(tempfile.mkdtemp(dir=Path.cwd()))
    with ExitStack() as relays, federation(logs, str(Path.cwd())) as flower:
        flower.start_superlink(devices, stock=stock_link)
        for device in reversed(range(devices)):
            relay = relays.enter_context(Relay(flower.port))
            _shape(relay.port)
            flower.start_supernode(device, devices, stock_nodes, relay.address, config)
        yield flower, relay


def _fedavg(flower, relay, config):
    (table := Path("fedavg.csv")).unlink(missing_ok=True)
    config += f" devices={DEVICES} rounds={FEDAVG_ROUNDS} model='convnet' batch=32"
    rounds = relay.by_round(table, flower.submit(FEDAVG, "--run-config", config))
    said = (flower.logs / "server.log").read_text()
    if said.count(f"Received {DEVICES} results and 0 failures") != FEDAVG_ROUNDS:
        raise RuntimeError(said[-2000:])
    return rounds


def _ours(flower, relay, count=ROUNDS):
    """Its bundle is this checkout, as in docs/deployment.md."""
    table = Path(tempfile.mkdtemp(dir=Path.cwd()), "run/rounds.csv")
    words = f"{OURS} devices={DEVICES} rounds={count} checkpoint_every={CHECKPOINT}"
    words += f" workdir={Path.cwd()} out={table.parent}"
    rounds = relay.by_round(table, flower.submit(ROOT, "--run-config", f"overrides='{words}'"))
    rows = csv.DictReader(table.read_text().splitlines()) if table.exists() else []
    if [int(row["devices"]) for row in rows] != [DEVICES] * count:
        raise RuntimeError((flower.logs / "server.log").read_text()[-2000:])
    return rounds


def _in_kb(up, down):
    return f"{up / 1e3:.1f} kB up + {down / 1e3:.1f} down = {(up + down) / 1e3:.1f}"


def _report(name, rounds):
    """Print the median of the rounds after the first, and all that came until the first ended."""
    steady = np.median(rounds[1:], axis=0)
    print(f"{name}\n  a round: {_in_kb(*steady[:2])}, in {steady[2]:.2f} s")
    print(f"  the start and first round: {_in_kb(*rounds[0, :2])}", flush=True)
    return steady


def _report_ours(name, flower, relay):
    steady = _report(name, rounds := _ours(flower, relay))
    up, down, seconds = (rounds[CHECKPOINT - 1 : CHECKPOINT + 1] - steady).sum(axis=0)
    print(f"  a checkpoint: {_in_kb(up, down)}, in {seconds:.1f} s")
    return steady


def _against_fedavg():
    write_noise()
    with _deployment(config='state-dir="state"') as (flower, relay):
        ours = _report_ours("spfl_focus", flower, relay)
        print(f"  a second run's start and first round: {_in_kb(*_ours(flower, relay, 2)[0, :2])}")
        rivals = {
            name: _report(name, _fedavg(flower, relay, f"quick=true eight-bit={eight}"))
            for name, eight in [("FedAvg", "false"), ("FedAvg with 8 bits", "true")]
        }
    with _deployment(stock_link=True) as (flower, relay):
        _report_ours("spfl_focus with flower-superlink, and no state-dir", flower, relay)
    with _deployment(stock_link=True, stock_nodes=True) as (flower, relay):
        name = "FedAvg with flower-superlink and flower-supernode"
        rivals[name] = _report(name, _fedavg(flower, relay, "quick=false"))
    for name, theirs in rivals.items():
        size, duration = theirs[:2].sum() / ours[:2].sum(), theirs[2] / ours[2]
        print(f"{name}: {size:.1f} times the bytes of spfl_focus, and {duration:.1f} times as long")
    print("targets: 25 kB a round, and FedAvg 5 times as long")


def _idle():
    with ExitStack() as stack:
        relays = [stack.enter_context(_deployment(*pair, 1))[1] for pair in PAIRS.values()]
        time.sleep(SETTLE_S)
        before = np.array([relay.counted() for relay in relays])
        time.sleep(IDLE_S)
        spent = [relay.counted() for relay in relays] - before
    for name, counted in zip(PAIRS, spent * 3600 / IDLE_S, strict=True):
        print(f"{name}, for an hour: {_in_kb(*counted)}")


def _slow_rounds():
    """Messages of 4,000 bytes down and 2,000 up, from a server that pauses before each."""

    def measured(pair):
        with _deployment(*pair, 1) as (flower, relay):
            table = flower.logs / "answers.csv"
            config = f"pause={SLOW_S} sizes='{'4000 ' * SLOW_ROUNDS}' table='{table}'"
            run = flower.submit(ROOT / "tests/support/echo_app", "--run-config", config)
            rounds = relay.by_round(table, run)
        if table.read_text().split()[1:] != ["True"] * SLOW_ROUNDS:
            raise RuntimeError(table.read_text())
        return rounds[1:, :2].sum(axis=1) / 1e3

    with ThreadPoolExecutor(len(PAIRS)) as threads:
        for name, sizes in zip(PAIRS, threads.map(measured, PAIRS.values()), strict=True):
            print(f"{name}, kB in each round from the second:", *sizes.round(1))


def _in_own_network(part):
    """Run a function of this file where loopback sends Ethernet's packets and can be shaped."""
    setup = "ip link set lo mtu 1500 gso_max_segs 1 up; tc qdisc add dev lo root handle 1: htb"
    paths = [str(ROOT / "benchmarks"), str(ROOT / "tests/support")]
    code = f"import sys; sys.path += {paths}; import wire; wire.{part.__name__}()"
    inside = ["sh", "-ec", f'PATH=$PATH:/usr/sbin; {setup}; exec "$@"', "sh", sys.executable]
    subprocess.run(["unshare", "--net", "--map-root-user", *inside, "-c", code], check=True)


against_fedavg = partial(_in_own_network, _against_fedavg)
idle = partial(_in_own_network, _idle)
slow_rounds = partial(_in_own_network, _slow_rounds)
