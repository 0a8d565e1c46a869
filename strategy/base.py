"""The round that every method shares: report, allocate, upload, fade, estimate, step."""

import json
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable
from logging import INFO, WARNING
from typing import Any, ClassVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from spfl.channel import packets, protocol
from spfl.channel.codecs.base import Codec
from spfl.channel.layout import Layout, flatten
from spfl.channel.link import Link, Plan
from spfl.channel.streams import Key
from spfl.channel.transmission import Transmission, draw_gains, transmit
from spfl.channel.vectors import Values, Vector
from spfl.conf import schema
from spfl.conf.errors import SettingError
from spfl.strategy import ledger, replies
from spfl.strategy.exchange import Exchange
from spfl.strategy.roster import Roster
from spfl.strategy.round import Arrival, Outcome, Round
from spfl.strategy.threads import in_order

# Shorter models decode so fast that threads only wait for each other.
_THREADS_FROM = 500_000


class UplinkStrategy(FedAvg):
    """A Flower strategy whose updates cross the fading uplink.

    A method supplies `make_codec`, `allocate` and `estimate`. It keeps whatever must outlive a
    round in `state`, and writes there only in `estimate`; checkpoints then need no more code.

    Keyword arguments are `seed`, `devices`, `workers`, `channel`, `quantizer`, `allocator` and
    `server`, as in the settings, and the method's own options. The model moves by `step` times
    the estimate, so 1 averages the clients' updates. `buffers` names the arrays that travel
    uncoded. Federated evaluation is FedAvg's, and does not cross the channel.
    """

    Options: ClassVar[type[schema.Options]] = schema.Options
    whole_packet: ClassVar[bool] = False
    """Whether the first packet holds the moduli too."""

    # `uplink_mod` answers every step under the one type that all apps handle.
    message_types: dict[str, str] = {}  # noqa: RUF012 (replaced on an instance, never mutated)

    def __init__(
        self,
        *,
        step: float = 1.0,
        buffers: Iterable[str] | None = None,
        fraction_evaluate: float = 1.0,
        **settings: Any,
    ) -> None:
        super().__init__(
            fraction_evaluate=fraction_evaluate, min_evaluate_nodes=1, min_available_nodes=1
        )
        own = {name: settings.pop(name) for name in self.Options.model_fields if name in settings}
        self.setup = schema.Setup.checked(settings)
        self.options: Any = self.Options.checked(own)
        self.refuse(self.setup, self.options)
        self.step = step
        self.state: dict[str, Values] = {}
        self.outcome: Outcome | None = None
        """The last finished round."""
        self.roster = Roster(self._hello, self.setup.server.connect_timeout_s)
        self._brief: dict[str, str] | None = None
        self._buffer_names = None if buffers is None else set(buffers)

    @classmethod
    def refuse(cls, setup: schema.Setup, options: Any) -> None:
        """Raise `SettingError` for settings that this method cannot combine."""

    @abstractmethod
    def make_codec(self) -> Codec:
        """The devices' codec, for `length` parameters in `segments`."""

    def reference(self, device: int) -> Vector | None:
        """A vector that goes down to the device's codec with the model."""
        return None

    @abstractmethod
    def allocate(self, now: Round) -> Plan:
        """Share out the band and the power. The first packet must have room for `extra_bits`."""

    @abstractmethod
    def estimate(self, now: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """ĝ from what got through, which may be nothing."""

    def expectation(self, now: Round, plan: Plan, gradients: list[Vector]) -> Vector | None:
        """E[ĝ] before this round's estimate, if it is known. Only diagnostics ask."""
        return None

    def make_link(self, devices: int) -> Link:
        """The uplink of the whole cell."""
        return self.setup.channel.link(devices, self.setup.seed)

    def decode(self, arrival: Arrival) -> Vector:
        """One device's gradient, as its codec reads it."""
        return self.codec.decode(arrival.first, arrival.second, arrival.order, arrival.key)

    def total(self, term: Callable[[Arrival], Vector], arrivals: list[Arrival]) -> Vector:
        """Σ term(arrival), added in device order."""
        total = np.zeros(self.length, np.float32)
        workers = self.setup.workers if self.length >= _THREADS_FROM else 1
        for vector in in_order(term, arrivals, workers):
            total += vector
        return total

    def prepare(self, arrays: ArrayRecord, devices: int) -> None:
        """Fix the model's layout and the cell. The first round does this by itself."""
        self.layout = Layout.of(arrays, self._buffer_names)
        sizes = self.layout.parameters.sizes
        self.length, self.extra_bits = sum(sizes), 32 * sum(self.layout.buffers.sizes)
        if not 0 < self.length <= protocol.MAX_PARAMETERS:
            raise SettingError(
                f"A model needs 1 to {protocol.MAX_PARAMETERS:,} parameters to train."
            )
        self.segments = sizes if self.setup.quantizer.range == "tensor" else [self.length]
        self.link = self.make_link(devices)
        self.codec = self.make_codec()
        self._brief = {
            "codec": self.codec.describe(),
            "sizes": json.dumps(sizes),
            "buffers": json.dumps(list(self.layout.buffers.arrays)),
        }

    def summary(self) -> None:
        """Log the settings."""
        log(INFO, "\t└──> %s; %s", self.setup.channel, self.options)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Run the first exchange and the allocation, and return the requests to upload."""
        if not self.roster.nodes:
            wanted = self.setup.devices
            if self.setup.channel.cell_file is not None:
                wanted = len(self.setup.channel.link(wanted))
            self.roster.gather(grid, wanted)
        if self._brief is None:
            self.prepare(arrays, len(self.roster.nodes))
        self.roster.wait_for_anyone(grid)
        self._arrays = arrays
        self.exchange = exchange = Exchange(server_round, self._sample(server_round), self.roster)
        self._collect_reports(ConfigRecord({**config, "server-round": server_round}), grid)
        if not exchange.reports:
            return []
        devices, reports = np.array(list(exchange.reports)), exchange.reports.values()
        examples = np.array([report.examples for report in reports], float)
        numbers = {
            n: np.array([report.numbers[n] for report in reports]) for n in self.codec.reports
        }
        now = Round(
            server_round, devices, examples / examples.sum(), numbers, self.link.only(devices)
        )
        started = time.perf_counter()
        exchange.round, exchange.plan = now, self.allocate(now)
        exchange.allocation_s = time.perf_counter() - started
        return [
            self.message(protocol.UPLOAD, device, {protocol.ORDER: MetricRecord(dict(order))})
            for device, (_, order) in self._senders().items()
        ]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Pass the uploads through the channel, and step the model by what arrives."""
        exchange, arrays, estimate, sent = self.exchange, self._arrays, None, None
        now, plan = exchange.round, exchange.plan
        if now is not None and plan is not None:
            gains = draw_gains(
                now.link, self.setup.seed, now.number, now.devices, plan.retransmissions
            )
            sent, senders = transmit(now.link, plan, gains), self._senders()
            uploads = dict(exchange.read(list(senders), replies, self._reader(plan, senders)))
            gone = np.array([device in exchange.faults for device in now.devices])
            if not gone.all():
                exchange.round = now = now.without(gone)
                arrivals, buffers = self._arrivals(now, plan, sent, senders, uploads)
                with np.errstate(over="ignore", invalid="ignore"):
                    estimate = self.estimate(now, plan, arrivals)
                    arrays = self._stepped(estimate, buffers)
        row = ledger.round_row(exchange, sent, self.link.deadline_s)
        rows = ledger.device_rows(
            exchange, sent, self.link.cell.distance_m.tolist(), self.whole_packet
        )
        faults = {device: reason for device, (_, reason) in exchange.faults.items()}
        for device in faults.keys() - (self.outcome.faults if self.outcome else ()):
            log(
                WARNING,
                "Round %d goes on without device %d: %s",
                server_round,
                device,
                faults[device],
            )
        self.outcome = Outcome(row, rows, faults, estimate)
        return arrays, MetricRecord(dict(row))

    def step_at(self, server_round: int) -> float:
        """The step size after the decays so far."""
        server = self.setup.server
        return self.step * server.decay ** ((server_round - 1) // server.decay_every)

    def message(self, step: str, device: int, records: dict[str, Any], **fields: Any) -> Message:
        """A message of the current round to a device."""
        fields |= {"step": step, "round": self.exchange.number, "device": device}
        envelope = ConfigRecord({"seed": self.setup.seed, **fields})
        return Message(
            RecordDict({protocol.UPLINK: envelope, **records}),
            dst_node_id=self.roster.nodes[device],
            message_type=self.message_types.get(step, "train"),
            group_id=str(self.exchange.number),
        )

    def _hello(self, node: int) -> Message:
        content = RecordDict({protocol.UPLINK: ConfigRecord({"step": protocol.HELLO})})
        kind = self.message_types.get(protocol.HELLO, "train")
        return Message(content, dst_node_id=node, message_type=kind)

    def _sample(self, server_round: int) -> list[int]:
        count = max(round(self.setup.server.fraction * len(self.link)), 1)
        rng = Key(self.setup.seed, server_round).stream("sampling")
        return sorted(rng.permutation(len(self.link))[:count].tolist())

    def _collect_reports(self, config: ConfigRecord, grid: Grid) -> None:
        exchange, messages = self.exchange, []
        wrapped: dict[int, tuple[Vector, ArrayRecord]] = {}
        for device in filter(self.roster.online, exchange.sampled):
            records = {protocol.ARRAYS: self._arrays, protocol.CONFIG: config}
            if (vector := self.reference(device)) is not None:
                if id(vector) not in wrapped:  # Devices that share a vector share one copy.
                    wrapped[id(vector)] = vector, ArrayRecord({"reference": Array(vector)})
                records[protocol.VECTORS] = wrapped[id(vector)][1]
            messages.append(self.message(protocol.TRAIN, device, records, **(self._brief or {})))

        def read(device: int, reply: Message) -> replies.Report:
            exchange.replies[device] = reply
            return replies.read_report(reply, exchange.number, self.codec.reports)

        answers = grid.send_and_receive(messages, timeout=self.setup.server.timeout_s)
        exchange.reports = dict(exchange.read(exchange.sampled, answers, read))

    def _senders(self) -> dict[int, tuple[int, dict[str, float]]]:
        """The place and the order of each device that the plan lets send."""
        now, plan = self.exchange.round, self.exchange.plan
        assert now is not None and plan is not None
        columns = {"alpha": plan.alpha, "beta": plan.beta, **plan.orders}
        return {
            int(now.devices[index]): (index, {k: float(v[index]) for k, v in columns.items()})
            for index in np.flatnonzero(plan.sign_bits).tolist()
        }

    def _reader(
        self, plan: Plan, senders: dict[int, tuple[int, dict[str, float]]]
    ) -> Callable[[int, Message], tuple[bytes, bytes, Vector]]:
        def read(device: int, reply: Message) -> tuple[bytes, bytes, Vector]:
            index = senders[device][0]
            sizes = plan.sign_bits[index], plan.modulus_bits[index]
            first, second = replies.read_packets(reply, self.exchange.number, sizes)
            cut = len(first) - self.extra_bits // 8
            self.codec.check(first[:cut], second, self.exchange.reports[device].numbers)
            return first[:cut], second, packets.unpack_floats(first[cut:], self.extra_bits // 32)

        return read

    def _arrivals(
        self,
        now: Round,
        plan: Plan,
        sent: Transmission,
        senders: dict[int, tuple[int, dict[str, float]]],
        uploads: dict[int, tuple[bytes, bytes, Vector]],
    ) -> tuple[list[Arrival], Vector | None]:
        """Drop what the channel lost. Also the mean of the buffers that arrived."""
        q = now.link.success(plan)[0]
        arrivals, buffers = [], []
        for device, (first, second, trailer) in uploads.items():
            index, order = senders[device]
            if sent.sign_received[index]:
                key = Key(self.setup.seed, now.number, device)
                moduli = second if sent.modulus_received[index] else None
                weight = float(now.weights[index])
                arrivals.append(Arrival(index, key, order, first, moduli, weight, float(q[index])))
                buffers.append(trailer)
        if not arrivals or not self.extra_bits:
            return arrivals, None
        return arrivals, np.average(buffers, axis=0, weights=[a.weight for a in arrivals])

    def _stepped(self, estimate: Vector, buffers: Vector | None) -> ArrayRecord:
        server, part = self.setup.server, self.layout.parameters
        # Compensation and rotation would otherwise move tensors that no device uses.
        idle = frozenset.intersection(*(report.idle for report in self.exchange.reports.values()))
        for index in idle.intersection(range(len(part.slices))):
            estimate[part.slices[index]] = 0
        if server.momentum:
            before = self.state.get("velocity", np.zeros_like(estimate))
            estimate = self.state["velocity"] = np.float32(server.momentum) * before + estimate
        step = np.float32(self.step_at(self.exchange.number))
        moved = part.split(flatten(self._arrays, part.arrays) - step * estimate)
        if buffers is not None:
            moved |= self.layout.buffers.split(buffers)
        return ArrayRecord(
            {
                name: Array(moved[name]) if name in moved else old
                for name, old in self._arrays.items()
            }
        )
