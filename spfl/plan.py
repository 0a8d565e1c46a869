"""`spfl plan`: what a cell will lose, and what would mend it."""

from pathlib import Path

import numpy as np
import pandas as pd
from flwr.app import Array, ArrayRecord
from matplotlib.figure import Figure

from spfl.channel.codecs.sign_modulus import SignModulusCodec
from spfl.channel.layout import Layout
from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.conf.errors import SettingError
from spfl.conf.schema import Settings
from spfl.server_app import folder
from spfl.server_app.picture import draw_cell
from spfl.workload import datasets
from spfl.workload.learner import Learner

# The shapes of the standard sets are known, so that planning needs no download.
_SHAPES = {"cifar10": (3, 32, 32), "fashion_mnist": (1, 28, 28)}
_FORMATS = {"distance_m": ".1f", "power_dbm": ".1f", "needed_power_dbm": ".1f"}


def packet_bits(settings: Settings) -> tuple[int, int]:
    """The sizes of SP-FL's sign and modulus packets for this model."""
    if settings.data.name in _SHAPES:
        sample, classes = np.zeros((2, *_SHAPES[settings.data.name]), np.float32), 10
    else:
        test = datasets.load(settings, "test")
        sample, classes = test.batch(np.zeros(2, int))[0], test.outputs
    weights = Learner(settings, sample, classes).weights
    arrays = ArrayRecord({name: Array(array) for name, array in weights.arrays().items()})
    layout = Layout.of(arrays, weights.buffer_names)
    sizes = layout.parameters.sizes
    segments = sizes if settings.quantizer.range == "tensor" else [sum(sizes)]
    codec = SignModulusCodec(sum(sizes), settings.quantizer.bits, segments)
    return codec.sign_bits + 32 * sum(layout.buffers.sizes), codec.modulus_bits


def survey(link: Link, bits: tuple[int, int], retries: int, wanted_q: float) -> pd.DataFrame:
    """Each device under the even split, and the power or deadline that gives it `wanted_q`."""
    beta = np.full(len(link), 1 / len(link))
    plan = Plan(beta, *bits, alpha=0.5, retransmissions=retries)
    q, p = link.success(plan)
    log_once = np.log(-np.expm1(np.log1p(-wanted_q) / (retries + 1)))
    # Bisection, for all devices at once: each may have a law of its own.
    log_gain, span = np.full(len(link), -200.0), 256.0
    while (span := span / 2) > 1e-12:
        log_gain += span * (link.log_success(np.exp(log_gain + span)) >= log_once)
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
    link, bits = settings.channel.link(settings.devices, settings.seed), packet_bits(settings)
    if link.ideal:
        print("channel=ideal loses nothing: q and p are 1 for every device.")
        return
    table = survey(link, bits, settings.method.arguments.get("sign_retransmissions", 0), wanted_q)
    formats = {n: f"{{:{_FORMATS.get(n, '.4f')}}}".format for n in table.columns[1:]}
    print(f"Signs take {bits[0]:,} bits and moduli {bits[1]:,}, at α = 0.5 and β = 1/{len(link)}.")
    print("one_packet is the chance that both arrive as one, as dds sends them.\n")
    print(table.to_string(index=False, formatters=formats))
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
