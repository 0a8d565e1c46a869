"""A method as a Flower strategy. The round itself is in round/play.py."""

import json
from collections.abc import Iterable, Mapping
from logging import INFO, WARNING
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid

from spfl.channel import protocol
from spfl.channel.vectors import Values
from spfl.codecs.layout import Layout, view
from spfl.errors import SettingError
from spfl.records import record, saved
from spfl.strategy.flower import device_states, replies
from spfl.strategy.flower.device_states import DeviceStates
from spfl.strategy.flower.devices import Devices
from spfl.strategy.flower.legacy import Played
from spfl.strategy.flower.roster import Roster
from spfl.strategy.flower.serving import ARGUMENTS, Serving
from spfl.strategy.round.method import Method
from spfl.strategy.round.play import play
from spfl.strategy.round.upload import Exchange
from spfl.strategy.round.values import Outcome


class UplinkStrategy(Method, Serving):
    """A Flower strategy whose updates cross the fading uplink.

    A method supplies `make_codec`, `allocate` and `estimate`.

    Keyword arguments are `seed`, `devices`, `workers`, `channel`, `quantizer`, `allocator`,
    `server` and `compute`, as in the settings, the method's own options, and all of FedAvg's. The
    model moves by `step` times the estimate, so 1 averages the clients' updates. `buffers` names
    the arrays that travel uncoded.
    """

    def __init__(
        self, *, step: float = 1.0, buffers: Iterable[str] | None = None, **settings: Any
    ) -> None:
        theirs = set(ARGUMENTS) - self.Options.model_fields.keys()
        Method.__init__(self, step, {n: v for n, v in settings.items() if n not in theirs})
        server, given = self.setup.server, {n: v for n, v in settings.items() if n in theirs}
        Serving.__init__(self, given, server.timeout_s, "timeout_s" in server.model_fields_set)
        if server.fraction < 1 and "fraction_train" in self._given:
            raise SettingError("Give FedAvg's fraction of the nodes or server.fraction, not both.")
        self.roster = Roster(server.connect_timeout_s)
        self.exchange = Exchange()
        """The last round that was planned."""
        self.outcome: Outcome | None = None
        """The last round that was finished."""
        self._enclosed: dict[str, ConfigRecord] = {}
        self._buffer_names = None if buffers is None else set(buffers)
        self._in_an_app = True
        self._brief: dict[str, Any] = {}
        self._device_states = DeviceStates({})

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Play the round up to its upload, and return the requests for that."""
        if not self.fraction_train:
            return []
        config = ConfigRecord({**config, "server-round": server_round})
        return self._begin(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Play the rest of the round. Returns the model, and the channel's and app's metrics."""
        if not self.fraction_train:
            return None, None
        arrays, totals, reports, _ = self._finish(replies)
        metrics = MetricRecord({**totals, **self.app_metrics(reports)})
        return arrays, self._heard(server_round, "train", metrics)

    def sample_size(self, devices: int) -> int:
        """As FedAvg's arguments say, or else as `server.fraction` does."""
        return self.nodes_to_train(super().sample_size(devices), devices)

    def enclose(self, records: Mapping[str, ConfigRecord]) -> None:
        """Have these records go down with the model, under their names."""
        self._enclosed |= records

    def connect(self, grid: Grid) -> int:
        """Wait for the devices if that is yet to do, and return their number."""
        if not self.roster.size:
            wanted, channel = self.setup.devices, self.setup.channel
            wanted = len(channel.link(wanted)) if channel.cell_file else wanted
            least = self.least_nodes("min_train_nodes", "min_available_nodes")
            least = least or (0 if wanted or not self._in_an_app else 2)
            self.roster.gather(grid, wanted, least)
            self.setup = self.setup.model_copy(update={"devices": self.roster.size})
        return self.roster.size

    def prepare(self, arrays: ArrayRecord, devices: int) -> None:
        """Fix the model's layout and the cell. The first round does this by itself."""
        self.fit(Layout.of(arrays, self._buffer_names), devices)
        self._brief = {
            "codec": self.codec.describe(),
            "sizes": json.dumps(self.layout.parameters.sizes),
            "buffers": json.dumps(list(self.layout.buffers.arrays)),
            "keys": self.app_keys(),
            "legacy": self._legacy is not None,
        }

    def measure_losses(self, devices: list[int], arrays: ArrayRecord) -> dict[int, float]:
        """For diagnostics: the devices' losses at a model, past the channel."""
        records = self._devices.broadcast | {protocol.ARRAYS: arrays}
        return self._devices.ask(protocol.LOSS, devices, records, replies.read_loss)

    def collect_device_states(self) -> dict[str, Values]:
        """Between rounds: the devices' part of a checkpoint. The server's part is `state`."""
        copies = {}
        if self.outcome is not None and (holders := self._device_states.holders):
            copies = self._devices.ask(protocol.SAVE, holders, {}, replies.read_state)
        return self._device_states.arrays(copies)

    def restore(self, arrays: Mapping[str, Values]) -> None:
        """Go on from a checkpoint's arrays."""
        self.state = {n: a for n, a in arrays.items() if not n.startswith(device_states.PREFIX)}
        self._device_states = DeviceStates(arrays)

    def summary(self) -> None:
        """Log the settings."""
        log(INFO, "\t└──> %s; %s", self.setup.channel, self.options)

    def _begin(
        self, number: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        count = self.connect(grid)
        if not self._brief:
            self.prepare(arrays, count)
        self.roster.wait_for(grid, self.least_nodes("min_train_nodes", "min_available_nodes") or 1)
        self._devices = Devices(
            *(grid, self.roster, self._device_states, self.setup.seed, number, self._timeout_s),
            {protocol.ARRAYS: arrays, protocol.CONFIG: config, **self._enclosed},
            self._brief,
            self.roster.connected() if self._in_an_app else list(range(count)),
        )
        self._playing = play(self, self._devices, {name: view(a) for name, a in arrays.items()})
        self._advance(None)
        return self.exchange.requests

    def _finish(self, replies: Iterable[Message]) -> Played:
        if self.exchange.plan is not None:
            self._advance(replies)
        outcome = self.outcome
        assert outcome is not None
        arrays = record(ArrayRecord, {name: saved(a) for name, a in outcome.model.items()})
        reports = [r.reply for d, r in self.exchange.reports.items() if d not in outcome.faults]
        return arrays, outcome.summary, reports, bool(outcome.faults)

    def _whole_round(
        self, number: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Played:
        requests = self._begin(number, arrays, config, grid)
        return self._finish(grid.send_and_receive(requests, timeout=self._timeout_s))

    def _advance(self, answered: Any) -> None:
        """Let the round run to its pause or to its end."""
        try:
            self.exchange = self._playing.send(answered)
        except StopIteration as finished:
            if answered is None:  # No device reported, so it never paused.
                self.exchange = Exchange()
            self._conclude(finished.value)

    def _conclude(self, outcome: Outcome) -> None:
        number, before = self._devices.round, self.outcome.faults if self.outcome else {}
        told = set(before.values())
        for device in sorted(outcome.faults.keys() - before):
            reason = outcome.faults[device]  # A traceback is shown once, not for each device.
            shown = reason.splitlines()[-1] if reason in told else reason
            log(WARNING, "Round %d goes on without device %d: %s", number, device, shown)
            told.add(reason)
        self.state.update(outcome.moments)
        self._device_states.note_arrived(number, outcome.arrived)
        self.outcome = outcome
