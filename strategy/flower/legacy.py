"""The face that a strategy shows to Flower's older server, the one behind `server_fn`.

That server knows one exchange a round. So a whole round is played when it asks whom to train, and
the clients that it is then given only repeat what they have reported.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.common import Code, FitIns, FitRes, Parameters, Status
from flwr.common import ndarrays_to_parameters as to_parameters
from flwr.common import parameters_to_ndarrays as to_arrays
from flwr.serverapp import Grid

from spfl.channel import protocol
from spfl.errors import SpflError
from spfl.strategy.flower.fedavg import app_records

RENAMED = {
    "fraction_fit": "fraction_train",
    "min_fit_clients": "min_train_nodes",
    "min_evaluate_clients": "min_evaluate_nodes",
    "min_available_clients": "min_available_nodes",
}
OWN = (
    *("evaluate_fn", "on_fit_config_fn", "on_evaluate_config_fn", "accept_failures", "inplace"),
    *("initial_parameters", "fit_metrics_aggregation_fn", "evaluate_metrics_aggregation_fn"),
)
"""The older FedAvg's arguments that today's has nothing like."""

Played = tuple[ArrayRecord, dict[str, float], list[Message], bool]
"""The new model, the channel's totals, the devices' reports, and whether any device failed."""
Player = Callable[[int, ArrayRecord, ConfigRecord, Grid], Played]


@dataclass(frozen=True)
class _Reported:
    """Stands in for a client that has trained already."""

    result: FitRes

    def fit(self, *arguments: Any, **keywords: Any) -> FitRes:
        return self.result


class Legacy:
    """Training is ours. Everything else is the older FedAvg's, as `fedavg`."""

    def __init__(self, play: Player, arguments: Mapping[str, Any]) -> None:
        from flwr.server.strategy import FedAvg

        self.fedavg, self._play = FedAvg(**arguments), play
        self._played: Played | None = None

    def configure_fit(self, number: int, parameters: Parameters, clients: Any) -> list[Any]:
        """Play the round."""
        clients.sample(num_clients=1, min_num_clients=1)  # Flower's own wait for a first node.
        if not (grid := getattr(next(iter(clients.all().values())), "grid", None)):
            raise SpflError("spfl's strategies need a ServerApp. `start_server` has no messages.")
        asked = self.fedavg.on_fit_config_fn
        config = ConfigRecord({**(asked(number) if asked else {})})
        self._played = self._play(number, ArrayRecord(to_arrays(parameters)), config, grid)
        nothing, fine = Parameters([], ""), Status(Code.OK, "")
        records: list[Any] = [app_records(report) for report in self._played[2]]
        results = (
            FitRes(fine, nothing, held["weight"][protocol.EXAMPLES], dict(held["metrics"]))
            for held in records
        )
        return [(_Reported(result), FitIns(nothing, {})) for result in results]

    def aggregate_fit(self, results: list[Any]) -> tuple[Parameters | None, dict[str, Any]]:
        """The model that the round ended with, and the channel's metrics beside the app's."""
        assert self._played is not None
        arrays, totals, _, failed = self._played
        if failed and not self.fedavg.accept_failures:
            return None, {}
        combine = self.fedavg.fit_metrics_aggregation_fn
        own = combine([(r.num_examples, r.metrics) for _, r in results]) if combine else {}
        return to_parameters(arrays.to_numpy_ndarrays()), totals | dict(own or {})
