"""`spfl plan`: what a cell will lose, and what would mend it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import j0

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.streams import Key
from spfl.channel.trace import Trace
from spfl.codecs import uncoded
from spfl.codecs.sign_modulus import SignModulusCodec
from spfl.conf.schema import Channel, Settings
from spfl.errors import SettingError
from spfl.rehearsal import by_device, rehearse
from spfl.server_app.methods import build_server
from spfl.store import folder
from spfl.store.picture import draw_cell
from spfl.strategy.round.ledger import Record
from spfl.strategy.round.server import Server
from spfl.workload import datasets
from spfl.workload.examples import Examples, listed
from spfl.workload.learner import Learner
from spfl.workload.local_training import LocalTraining

# The shapes and sizes of the standard sets are known, so that planning needs no download.
_STANDARD = {"cifar10": ((3, 32, 32), 50_000), "fashion_mnist": ((1, 28, 28), 60_000)}
_FORMATS = dict.fromkeys(("distance_m", "power_dbm", "needed_power_dbm", "path_gain_db"), ".1f")
_FORMATS |= {"sent_bits": ",.0f", "send_j": ".3g", "compute_s": ".3g", "compute_j": ".3g"}


def rehearsed(settings: Settings, rounds: range) -> tuple[Server, list[Record]]:
    """The method, fitted to the model and the cell, and its rounds with all devices in them."""
    if settings.data.name in _STANDARD:
        shape, examples = _STANDARD[settings.data.name]
        noise = Key(0).stream("plan").standard_normal((2, *shape), np.float32)
        test = Examples(noise, np.zeros(2, int), list("0123456789"))
    else:
        test, costly = datasets.load(settings, "test"), settings.compute.cycles_per_example
        examples = len(datasets.load(settings, "train")) if costly else 0
    two = np.array([0, len(test) - 1])
    learner = Learner(settings, test.batch(two)[0], test.outputs)
    model = learner.weights.arrays()
    learner.weights.load(model)
    learner.gradient(test, two, Key(0), 0)  # This shows which buffers training changes.
    buffers = learner.weights.buffer_arrays()
    moved = [name for name, array in buffers.items() if uncoded.differs(model[name], array)]

    everyone = settings.server.model_copy(update={"fraction": 1.0})
    server = build_server(settings.model_copy(update={"server": everyone}), model, list(buffers))
    each = examples // len(server.link)
    each = min(each, settings.partition.samples_per_device or each)
    return server, rehearse(server, model, moved, LocalTraining(settings).processed(each), rounds)


def survey(link: Link, bits: tuple[int, int], retries: int, wanted_q: float) -> pd.DataFrame:
    """Each device under the even split, and the power or deadline that gives it `wanted_q`."""
    beta = np.full(len(link), 1 / len(link))
    plan = Plan(beta, *bits, alpha=0.5, retransmissions=retries)
    q, p = link.success(plan)
    log_gain = np.log(link.quantile(-np.expm1(np.log1p(-wanted_q) / (retries + 1))))
    # The signs have half of the power on half of the share, so their SNR is gain × SNR / β.
    log_snr = log_gain + link.log_snr - np.log(beta)
    band_hz = beta * link.bandwidth_hz / 2
    nats = bits[0] * np.log(2) / (link.deadline_s * band_hz)
    log_needed_snr = nats + np.log(-np.expm1(-nats))
    table = {
        "device": np.arange(len(link)),
        "distance_m": link.cell.distance_m,
        "power_dbm": link.cell.power_dbm,
        "q": q,
        "p": p,
        "one_packet": link.success(Plan(beta, sum(bits)))[0],
        "needed_power_dbm": link.cell.power_dbm + (log_needed_snr - log_snr) * 10 / np.log(10),
        "needed_deadline_s": bits[0] * np.log(2) / (band_hz * np.logaddexp(0, log_snr)),
    }
    return pd.DataFrame(table)


def show_plan(settings: Settings, wanted_q: float, picture: str | None) -> None:
    """Print the table and write the picture."""
    if not 1e-6 <= wanted_q <= 1 - 1e-9:
        raise SettingError(f"--wanted-q={wanted_q} is refused: it should be between 0 and 1.")
    link, rounds = settings.link(settings.devices), range(1, 1000)
    if isinstance(link.fading, Trace):
        rounds = range(1, settings.rounds + 1)
        link = link.in_round(settings.rounds)
    server, records = rehearsed(settings, rounds)
    strategy, spent = server.method, _time_of(server, records[-1])
    if link.ideal:
        print(f"channel=ideal loses nothing: q and p are 1 for every device.\n{spent}")
        return
    codec = SignModulusCodec(strategy.length, settings.quantizer.bits, strategy.segments)
    bits = codec.sign_bits + strategy.extra_bits, codec.modulus_bits
    table = survey(link, bits, settings.method.arguments.get("sign_retransmissions", 0), wanted_q)
    if link.path_gain_db is not None:
        table["path_gain_db"] = link.path_gain_db
    free = [] if settings.compute.cycles_per_example else ["compute_s", "compute_j"]
    table = table.join(by_device(records).drop(columns=free))
    formats = {n: f"{{:{_FORMATS.get(n, '.4f')}}}".format for n in table.columns[1:]}
    print(f"Signs take {bits[0]:,} bits and moduli {bits[1]:,}, at α = 0.5 and β = 1/{len(link)}.")
    print("one_packet is the chance that both arrive as one, as dds sends them.")
    print(
        f"sent_bits, arrives and send_j are those of method={settings.method.name}, on Gaussian "
        f"gradients of equal norm. It assumes: {', '.join(server.assumed()) or 'nothing more'}."
    )
    print(*_radio_notes(settings.channel), spent, "", sep="\n")
    print(table.to_string(index=False, formatters=formats))
    if weak := np.flatnonzero(~server.admitted).tolist():
        print(
            f"\nLeft out, since they would cost more than they bring: devices {listed(weak, 20)}."
        )
    print(f"\nMean q {table.q.mean():.3f}, mean p {table.p.mean():.3f}.")
    print(
        f"For q ≥ {wanted_q:g} everywhere: channel.power_dbm={table.needed_power_dbm.max():.2f}"
        f" or channel.deadline_s={table.needed_deadline_s.max():.4g}"
    )
    if table.p.mean() > 0.998 or table.q.mean() < 0.002:
        lost = "nothing" if table.q.mean() > 0.5 else "everything"
        print(f"Warning: this channel loses almost {lost}. See channel.reference_gain_db.")
    if picture is None:
        parent = settings.out or folder.fresh(Path(settings.workdir) / "runs", "plan")
        picture = str(Path(parent) / folder.PLAN)
    _draw(table, wanted_q, Path(picture))
    print(f"Picture   {Path(picture).absolute()}")


def _time_of(server: Server, record: Record) -> str:
    """A line that says how long a round takes."""
    parts = record.totals["downlink_s"], record.totals["compute_s"], server.link.deadline_s
    line = "A round takes {:.4g} s: {:.4g} down, {:.4g} computing and {:.4g} up."
    if parts[0] and "memory on the server" in server.assumed():
        line += " From round 2 on, the server's memory goes down too."
    return line.format(sum(parts), *parts)


def _radio_notes(channel: Channel) -> Iterator[str]:
    if channel.antennas > 1:
        yield f"The server combines {channel.antennas} antennas."
    if channel.doppler_hz is not None:
        alike = j0(2 * np.pi * channel.doppler_hz * channel.deadline_s) ** 2
        yield f"The fades of neighbouring rounds correlate by {alike:.2f}; q is a mean over time."
    if channel.csi_error:
        yield f"A method that uses the fade misses {channel.csi_error:.0%} of its power."
    if channel.trace_file:
        yield "The chances are those that the trace's past gives for the last round."
    yield from (f"Warning: {text}" for text in channel.idle())


def _draw(table: pd.DataFrame, wanted_q: float, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    grid = figure.add_gridspec(1, 2)
    draw_cell(figure, grid[0], table.distance_m, table.q, "q")
    axes = figure.add_subplot(grid[1])
    for column, marker, label in (("q", "o", "q, signs"), ("p", "s", "p, moduli")):
        axes.plot(table.distance_m, table[column], marker, mfc="none", label=label)
    axes.axhline(wanted_q, color="grey", linestyle=":", label="wanted q")
    axes.set(xlabel="Distance (m)", ylabel="Chance of arrival", ylim=(-0.03, 1.03))
    axes.grid(alpha=0.3)
    axes.legend()
    with folder.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with folder.replacing(path) as scratch:
        kind = path.suffix[1:].lower()
        figure.savefig(scratch, format=kind if kind in ("pdf", "svg") else "png", dpi=100)
