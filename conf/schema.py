"""Every setting, with its type, range, unit and default. A method's own are in its file."""

from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from spfl.channel.cell import place_at_quantiles, place_in_disc
from spfl.channel.fading import Fading
from spfl.channel.link import Link
from spfl.channel.model import ChannelModel
from spfl.channel.protocol import MAX_BITS, MAX_DEVICES
from spfl.conf.cell_file import read_cell
from spfl.conf.errors import SettingError
from spfl.conf.examples import Data, Partition
from spfl.conf.fields import Group, setting
from spfl.conf.own_channel import own_channel
from spfl.conf.training import Task, Train

FORMAT_VERSION = 2
"""Of a run's folder: its settings, tables, summary and checkpoint."""
READABLE_VERSIONS = ("1", "2")
"""Format 2 only adds files and fields, so one reader serves both."""

DEFAULT_DEVICES = 20
PATHS = ("out", "workdir", "data.root", "channel.cell_file")


class Options(Group):
    """A method's own settings. Subclass it with annotated fields, as for any pydantic model."""


class Channel(Group):
    """The radio and the cell. The defaults are the paper's, with a reference gain of −35 dB."""

    model_config = ConfigDict(populate_by_name=True)

    name: Literal["wireless", "ideal"] = setting("wireless", "`ideal` loses nothing")
    power_dbm: float = setting(-4.0, "Each device's transmit power", "dBm", ge=-300, le=300)
    deadline_s: float = setting(0.5, "Time allowed for one transmission", "s", ge=1e-9, le=1e9)
    bandwidth_hz: float = setting(1e7, "The band that the devices share", "Hz", ge=1e-3, le=1e15)
    noise_dbm_per_hz: float = setting(-174.0, "Noise density", "dBm/Hz", ge=-300, le=300)
    path_loss_exponent: float = setting(3.0, "ζ in d^−ζ", ge=0, le=10)
    reference_gain_db: float = setting(-35.0, "Path gain at 1 m", "dB", ge=-1000, le=1000)
    radius_m: float = setting(500.0, "Radius of the disc of devices", "m", ge=1, le=1e9)
    placement: Literal["random", "quantiles"] = setting(
        "random", "`quantiles` spreads the devices evenly over the disc, alike for every seed"
    )
    cell_file: str | None = setting(None, "A table of distances and powers, in place of the disc")
    fading: Literal["independent", "shared"] = setting(
        "independent", "Whether a device's two packets meet separate fades or one"
    )
    distribution: Literal["rayleigh", "rician", "nakagami"] = setting("rayleigh", "Law of fading")
    rician_k: float = setting(3.0, "Direct over scattered power, not in dB", ge=0, le=100)
    nakagami_m: float = setting(2.0, "Nakagami's shape", ge=0.5, le=100)
    shadowing_db: float = setting(0.0, "Spread of log-normal shadowing", "dB", ge=0, le=20)
    target: str | None = setting(None, "A `ChannelModel` of your own", alias="_target_")
    args: dict[str, Any] = setting({}, "Its arguments")

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        if self.target is None and self.args:
            raise ValueError("args are for a channel of your own, so set channel._target_")
        if self.target is not None and (self.distribution != "rayleigh" or self.shadowing_db):
            raise ValueError("_target_ draws its own fades, so drop distribution and shadowing_db")
        return self

    def link(self, devices: int | None = None, seed: int = 0) -> Link:
        """The uplink of the cell file, or of `devices` devices placed by `seed`."""
        if self.cell_file is None:
            place = place_in_disc if self.placement == "random" else place_at_quantiles
            cell = place(seed, devices or DEFAULT_DEVICES, self.radius_m, self.power_dbm)
        else:
            cell = read_cell(self.cell_file, self.power_dbm)
            if devices not in (None, len(cell.distance_m)):
                raise SettingError(
                    f"devices={devices}, but {self.cell_file} lists {len(cell.distance_m)}."
                )
        law = self.law()
        return Link(
            cell,
            self.bandwidth_hz,
            self.deadline_s,
            self.noise_dbm_per_hz,
            self.path_loss_exponent,
            self.reference_gain_db,
            law,
            ideal=self.name == "ideal",
            path_gain_db=law.path_gain_db(cell, seed),
        )

    def law(self) -> ChannelModel:
        """The fading that these settings describe."""
        shared = self.fading == "shared"
        if self.target is not None:
            return own_channel(self.target, self.args, shared)
        return Fading(self.distribution, self.rician_k, self.nakagami_m, self.shadowing_db, shared)


class Quantizer(Group):
    """The paper's quantizer."""

    bits: int = setting(3, "Bits for each modulus, besides its sign", "bit", ge=1, le=MAX_BITS)
    range: Literal["tensor", "vector"] = setting("tensor", "One range for each tensor, or for all")


class Allocator(Group):
    """Who gets how much power and band."""

    name: Literal["dual", "sca", "barrier", "uniform"] = setting("dual", "The allocator")
    smoothness: float = setting(1.0, "Lη in the objective and the bound", gt=0, le=1e6)


class Server(Group):
    """Sampling, the server's optimizer, and how long it waits."""

    fraction: float = setting(1.0, "Share of the devices sampled each round", gt=0, le=1)
    optimizer: Literal["sgd", "adam"] = setting("sgd", "What turns ĝ into a step")
    learning_rate: float | None = setting(
        None, "The server's step; null for `train.learning_rate`, or 0.003 with Adam", gt=0, le=1e30
    )
    momentum: float = setting(0.0, "Heavy-ball momentum; Adam's β₁, where 0 means 0.9", ge=0, lt=1)
    decay: float = setting(1.0, "Factor on the server's step at each decay", gt=0, le=1)
    decay_every: int = setting(100, "Time between decays", "round", ge=1)
    timeout_s: float = setting(600.0, "Wait for the replies of one exchange", "s", gt=0, le=1e6)
    connect_timeout_s: float = setting(300.0, "Wait for devices to connect", "s", gt=0, le=1e6)
    patience: int = setting(5, "Stop after this long without a usable reply", "round", ge=1)


class Target(Group):
    """Something named by `_target_`. Its other keys are its arguments."""

    model_config = ConfigDict(extra="allow", populate_by_name=True)

    name: str = setting("custom", "The name in records and reports")
    target: str = Field(alias="_target_", description="The class or function that builds it")

    @property
    def arguments(self) -> dict[str, Any]:
        """The keys besides `name` and `_target_`."""
        return dict(self.model_extra or {})


class Setup(Group):
    """What every strategy needs to know."""

    seed: int = setting(0, "Fixes the cell, data, model, batches and fading", ge=0, lt=2**63)
    devices: int | None = setting(
        None, "K; null for the cell file's or federation's size, or else 20", ge=1, le=MAX_DEVICES
    )
    workers: int | None = setting(None, "Cores to use; null for all", ge=1, le=1024)
    channel: Channel = Channel()
    quantizer: Quantizer = Quantizer()
    allocator: Allocator = Allocator()
    server: Server = Server()


class Settings(Setup):
    """One run."""

    out: str | None = setting(None, "The run's folder; null for a new one under `runs/`")
    rounds: int = setting(250, "Length of the run", "round", ge=1, le=10**9)
    airtime_s: float | None = setting(
        None, "End sooner, once the simulated clock reaches this", "s", gt=0, le=1e15
    )
    engine: Literal["local", "simulation", "deployment"] = setting("local", "Where devices run")
    eval_every: int = setting(10, "Time between tests of the model", "round", ge=1)
    checkpoint_every: int = setting(50, "Time between checkpoints", "round", ge=1)
    resume: bool = setting(False, "Continue or extend the run in `out`")
    diagnostics: bool = setting(False, "Record the error of ĝ and both sides of Theorem 1")
    workdir: str = setting(".", "Where relative paths and your own modules are looked up")
    method: Target
    model: Target
    data: Data = Data()
    partition: Partition = Partition()
    task: Task = Task()
    train: Train = Train()

    def plain(self) -> dict[str, Any]:
        """The settings as nested dictionaries, under the names that users type."""
        return self.model_dump(by_alias=True)
