"""What the server keeps between rounds: a method, an optimiser, and its view of the devices."""

import ast
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from spfl.channel.link import Link
from spfl.channel.vectors import Values, Vector
from spfl.codecs import uncoded
from spfl.codecs.layout import Layout
from spfl.conf.fields import builtin
from spfl.conf.methods import ASSUMPTIONS
from spfl.errors import SettingError, SpflError
from spfl.limits import MAX_PARAMETERS
from spfl.protocol.messages import Model, Report
from spfl.strategy.round import admission
from spfl.strategy.round.cohort import Cohort
from spfl.strategy.round.device_states import DeviceStates
from spfl.strategy.round.method import Method
from spfl.strategy.round.optimiser import Optimiser

if TYPE_CHECKING:
    from spfl.strategy.round.carry import Delivery
    from spfl.strategy.round.report import Reported


class Server:
    """A method, fitted to a model and a cell. The arrays named in `buffers` travel uncoded."""

    may_lose_all = False
    """Whether the method may be shown to fail on a link that serves others, as in a comparison."""

    def __init__(
        self,
        method: Method,
        model: Model,
        devices: int,
        step: float = 1.0,
        buffers: Collection[str] = (),
        sample_size: Callable[[int], int] | None = None,
    ) -> None:
        """`sample_size(n)` is how many of n devices take part. By default the settings say."""
        self.method, self.setup = method, method.setup
        self.sample_size = sample_size or self.setup.server.sample_size
        self.knows_fade = "fade" in method.assumptions(method.options)
        self.optimiser = Optimiser(self.setup.server, step)
        self.link = method.make_link(devices)
        self.fit(model, {place for place, name in enumerate(model) if name in buffers})

    def fit(self, model: Model, uncoded_arrays: Collection[int]) -> None:
        """Fit the method to a model, with these arrays uncoded. All that was remembered is lost."""
        self.layout = layout = Layout(model, uncoded_arrays)
        if not 0 < layout.length <= MAX_PARAMETERS:
            raise SettingError(f"A model needs 1 to {MAX_PARAMETERS:,} parameters to train.")
        method, ranged = self.method, self.setup.quantizer.range == "tensor"
        method.state, self.optimiser.state, self.device_states = {}, {}, DeviceStates({})
        method.length, method.tensor_shapes = layout.length, layout.shapes
        method.segments = layout.sizes if ranged else [layout.length]
        most = 8 * sum(uncoded.usual_bytes(model[layout.names[p]]) for p in layout.uncoded)
        method.link, method.extra_bits = self.link, most
        self.codec = method.codec = method.make_codec()
        self.description = self.codec.describe()
        self._surveyed: tuple[Link, int] | None = None

    def survey(self, number: int, extra_bits: int) -> None:
        """Tell the method a round's law and uncoded bits, and choose who is left out."""
        self.link = link = self.link.in_round(number)
        if self._surveyed and self._surveyed[0] is link and self._surveyed[1] == extra_bits:
            return
        self._surveyed, self.extra_bits = (link, extra_bits), extra_bits
        self.method.link, self.method.extra_bits = link, extra_bits
        self.admitted, sampled = np.ones(len(link), bool), self.sample_size(len(link))
        if self.setup.server.max_weight is not None:
            self.admitted = admission.admit(self.method, link, sampled)
        senders = max(sampled * float(self.admitted.mean()), 1)
        self.method.survey_admitted(link, self.admitted, senders)

    def refuse_hopeless(self) -> None:
        """Raise an error if the link, as last surveyed, can carry nothing."""
        lenient = self.may_lose_all or self.setup.server.max_weight is None
        admission.refuse_hopeless(self.method, self.link, self.sample_size(len(self.link)), lenient)

    def assumed(self) -> list[str]:
        """What the method assumes, in words. A codec's state counts even if it was not declared."""
        names = {*self.method.assumptions(self.method.options)}
        names |= {"device_state"} if self.codec.keeps_state else set()
        return [words for name, words in ASSUMPTIONS.items() if name in names]

    def state(self) -> dict[str, Values]:
        """What a checkpoint needs of the server, beside the model. Each owner has a prefix."""
        own = self.method.state.items()
        return (
            _under("method/", {key: array for key, array in own if isinstance(key, str)})
            # A key such as a device's number must come back as a number.
            | _under("keyed/", {repr(builtin(k)): a for k, a in own if not isinstance(k, str)})
            | _under("optimiser/", self.optimiser.state)
        )

    def state_of_devices(self, cohort: Cohort) -> dict[str, Values]:
        """The devices' part of a checkpoint. It can be fetched only between rounds."""
        return _under("devices/", self.device_states.collect(cohort))

    def restore(self, state: Mapping[str, Values]) -> None:
        """Load the state from a checkpoint's arrays."""
        keyed = {ast.literal_eval(key): array for key, array in _part("keyed/", state).items()}
        self.method.state = _part("method/", state) | keyed
        self.optimiser.state = _part("optimiser/", state)
        self.device_states = DeviceStates(_part("devices/", state))

    # The server of a Flower app, and one under a privacy wrapper, replace some of what follows.

    def reference(self, device: int) -> Vector | None:
        """What goes down to one device with the model."""
        return self.method.reference(device)

    def downlink_values(self, devices: list[int]) -> int:
        """The floats in these devices' references."""
        return self.method.downlink_values(devices)

    def refits(self, number: int, model: Model, reports: Mapping[int, Report]) -> bool:
        """Whether these reports have changed which arrays are coded. Here they never do."""
        return False

    def shown(self, reports: Mapping[int, Report]) -> Mapping[int, Report]:
        """The reports that the method is shown when it plans. Here they are the true ones."""
        return reports

    def estimate(
        self, reported: "Reported", delivery: "Delivery | None"
    ) -> tuple[Vector | None, Model]:
        """ĝ, or None if no device uploaded, and the mean of the uncoded arrays that arrived."""
        if delivery is None or delivery.arrivals is None:
            return None, {}
        with np.errstate(over="ignore", invalid="ignore"):  # This shows as a model that diverged.
            found = self.method.estimate(delivery.round, delivery.plan, delivery.arrivals)
            gradient = self.as_gradient(found)
        # Compensation and rotation would otherwise move tensors that no device uses.
        idle = set.intersection(*({*report.idle} for report in reported.reports.values()))
        for place, where in zip(self.layout.coded, self.layout.slices, strict=True):
            if place in idle:
                gradient[where] = 0
        weights, model = delivery.weights, reported.model
        return gradient, {
            name: uncoded.mean(
                [sent.get(name, model[name]) for sent in delivery.uncoded.values()],
                [weights[device] for device in delivery.uncoded],
            )
            for name in set[str]().union(*delivery.uncoded.values())
        }

    def as_gradient(self, estimate: Values) -> Vector:
        """A copy of a method's estimate in 32-bit floats."""
        if np.shape(estimate) != (self.layout.length,):
            raise SpflError(
                f"The method's estimate has the shape {np.shape(estimate)}, and a gradient has "
                f"{self.layout.length} values."
            )
        return np.array(estimate, np.float32)

    def step(self, reported: "Reported", gradient: Vector | None, uncoded: Model) -> Model:
        """The next model. Without a ĝ nothing moves."""
        model = reported.model
        if gradient is None:
            return model
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self.layout.join(model) - self.optimiser.change(reported.number, gradient)
            return {**model, **self.layout.split(moved), **uncoded}


def _under(prefix: str, arrays: Mapping[str, Values]) -> dict[str, Values]:
    return {f"{prefix}{name}": array for name, array in arrays.items()}


def _part(prefix: str, arrays: Mapping[str, Values]) -> dict[str, Values]:
    return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
