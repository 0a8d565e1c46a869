"""The bytes of a device's round in both directions, and what that saves against FedAvg."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spfl.protocol.messages import Model
from spfl.rehearsal import by_device
from spfl.store.picture import draw_bytes
from spfl.strategy.round import Arrival
from spfl.strategy.round.allocate import Planned
from spfl.strategy.round.ledger import Record
from spfl.strategy.round.server import Server
from spfl.workload.examples import listed


def fedavg_bytes(model: Model) -> int:
    """What FedAvg sends each way: the whole model in 32-bit floats."""
    return 4 * sum(array.size for array in model.values())


def traffic(server: Server, records: list[Record]) -> pd.DataFrame:
    """Each device's bytes `up` and `down` in a round. An analog signal has none, and gives NaN."""
    last, budgets = records[-1], server.link.downlink_bytes
    assert last.planned.allocation is not None
    up = (by_device(records).sent_bits + last.totals["report_bits"] / len(server.link)) / 8
    whole = fedavg_bytes(last.model) + 4 * _steady_reference(server, last.planned)
    down = whole if budgets is None else np.minimum(budgets, whole)
    return pd.DataFrame(
        {"up": np.nan if last.planned.allocation.plan.analog else up, "down": down}, up.index
    )


def describe(table: pd.DataFrame, model: Model) -> str:
    """Lines on the mean device's bytes, and the saving."""
    theirs, mean = fedavg_bytes(model), table.mean()
    lines = [f"Bytes of a device's round, against FedAvg's 32-bit model of {theirs:,} each way:"]
    ways = [("Up", mean.up, theirs), ("Down", mean.down, theirs)]
    for name, ours, rival in [*ways, ("Both", mean.up + mean.down, 2 * theirs)]:
        if not np.isnan(ours):
            lines.append(f"  {name:<5}{ours:>14,.0f}   {_saving(ours, rival)}")
    if (table.nunique() > 1).any():
        lines.append("These are means over the devices.")
    return "\n".join(lines)


def by_budget(table: pd.DataFrame, model: Model) -> str:
    """A line for each set of devices whose bytes are alike."""
    return "\n".join(
        f"Device{'s' * (len(alike) > 1)} {listed(alike.index.tolist(), 8)}: {up:,.0f} up and "
        f"{down:,.0f} down, {_saving(up + down, 2 * fedavg_bytes(model))}."
        for (up, down), alike in table.groupby(["up", "down"])
    )


def figure(table: pd.DataFrame) -> Figure:
    """Each device's bytes."""
    drawn = Figure(figsize=(6, 4), layout="constrained")
    draw_bytes(drawn.add_subplot(), table.up, table.down)
    return drawn


def _steady_reference(server: Server, planned: Planned) -> int:
    """The floats in a device's reference, once the server has heard that device."""
    found = planned.allocation
    if found is None or found.plan.analog or not planned.orders:
        return 0
    device, (key, order, _) = next(iter(planned.orders.items()))
    gradient = key.stream("rehearsal").standard_normal(server.layout.length, np.float32)
    kept, _ = server.codec.report(gradient, server.reference(device), key)
    base, refinement = server.codec.encode(kept, order, key)
    place = found.round.devices.tolist().index(device)
    arrival = Arrival(place, key, order, base, refinement or None, 1.0, 1.0)
    server.method.estimate(found.round, found.plan, [arrival])
    return 0 if (reference := server.reference(device)) is None else reference.size


def _saving(ours: float, theirs: float) -> str:
    if (ratio := max(ours, theirs) / min(ours, theirs)) < 1.05:
        return "about as many"
    return f"{ratio:,.1f} times {'fewer' if ours < theirs else 'more'}"
