"""The base class of every method: a `Method` that Flower can run as a strategy."""

from collections.abc import Mapping
from typing import Any

from spfl.conf.methods import checked_options
from spfl.conf.schema import Setup
from spfl.strategy.flower.fedavg import ARGUMENTS
from spfl.strategy.flower.strategy import FlowerStrategy
from spfl.strategy.round.method import Method


class UplinkStrategy(Method, FlowerStrategy):
    """A Flower strategy whose updates cross the fading uplink.

    A method supplies `make_codec`, `allocate` and `estimate`. It reads its options from
    `self.options`, and keeps what must outlive a round in the dictionary of arrays `self.state`.

    Keyword arguments are `seed`, `devices`, `workers`, `channel`, `quantizer`, `allocator`,
    `server` and `compute`, as in the settings, the method's own options, and all of FedAvg's. The
    model moves by `step` times the estimate, so 1 averages the clients' updates. `buffers` names
    further arrays that are to travel uncoded. If an option has one of these names, give the
    options as a dictionary, `options`, and the keyword has its usual meaning again.
    """

    def __init__(self, **keywords: Any) -> None:
        if isinstance(keywords.get("options"), Mapping):
            options = keywords.pop("options")
        else:
            options = {n: keywords.pop(n) for n in self.Options.model_fields if n in keywords}
        step, buffers = float(keywords.pop("step", 1.0)), keywords.pop("buffers", None)
        fedavg = {name: keywords.pop(name) for name in ARGUMENTS if name in keywords}
        setup = Setup.checked(keywords)
        Method.__init__(self, setup, checked_options(type(self), options, setup))
        FlowerStrategy.__init__(self, self, step, buffers or (), fedavg)
