"""How Flower's servers drive a strategy: today's `start`, and the older one behind `server_fn`."""

import sys
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result

from spfl.errors import SettingError
from spfl.strategy.flower import fedavg, legacy

_FLOWER_TIMEOUT_S = 3600.0
ARGUMENTS = (*fedavg.ARGUMENTS, *legacy.RENAMED, *legacy.OWN)


class Listener(Protocol):
    """Is told how an app's run goes."""

    def begin(self, rounds: int | None) -> None:
        """The older server does not say how many rounds there will be."""

    def hear(self, number: int, source: str, metrics: Mapping[str, Any]) -> None:
        """A round's metrics from `train`, from the devices' `evaluate`, or from the `server`."""

    def end_of(self, number: int) -> None:
        """Nothing more will be said of this round. It may not be told of earlier ones."""


class Serving(fedavg.LikeFedAvg):
    """Takes the arguments of either FedAvg, and answers the calls of either server."""

    def __init__(self, given: dict[str, Any], timeout_s: float, timeout_given: bool) -> None:
        fedavg.refuse_impossible(given)
        if twice := [old for old, new in legacy.RENAMED.items() if {old, new} <= given.keys()]:
            raise SettingError(f"Give {twice[0]} or {legacy.RENAMED[twice[0]]}, not both.")
        if given.get("fraction_fit") == 0:  # The older FedAvg still takes its minimum of clients.
            given = given | {"fraction_fit": sys.float_info.min}
        self._older = {name: given[name] for name in legacy.OWN if name in given}
        super().__init__(
            {legacy.RENAMED.get(n, n): v for n, v in given.items() if n not in legacy.OWN}
        )
        self._timeout_s = timeout_s
        self._app_timeout_s = timeout_s if timeout_given else _FLOWER_TIMEOUT_S
        self._legacy: legacy.Legacy | None = None
        self._listeners: list[Listener] = []

    def tell(self, listener: Listener) -> None:
        """Have a listener hear of the run to come."""
        self._listeners.append(listener)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float | None = None,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Flower's loop. Each exchange waits `timeout`, or a given `server.timeout_s`, or 1 h."""
        if self._older:
            raise SettingError(f"{min(self._older)} is for `server_fn`, and `start` would skip it.")
        self._timeout_s = self._app_timeout_s if timeout is None else timeout

        def tested(number: int, arrays: ArrayRecord) -> MetricRecord | None:
            return self._heard(
                number, "server", evaluate_fn(number, arrays) if evaluate_fn else None
            )

        self._each("begin", num_rounds)
        configs = train_config, evaluate_config
        result = super().start(
            grid, initial_arrays, num_rounds, self._timeout_s, *configs, evaluate_fn and tested
        )
        self._each("end_of", num_rounds)
        return result

    def configure_evaluate(self, server_round: int, *arguments: Any, **keywords: Any) -> Any:
        """FedAvg's. Evaluation does not cross the channel."""
        if self._legacy is None:
            return super().configure_evaluate(server_round, *arguments, **keywords)
        asked = self._legacy.fedavg.configure_evaluate(server_round, *arguments, **keywords)
        if not asked:
            self._each("end_of", server_round)
        return asked

    def aggregate_evaluate(self, server_round: int, *arguments: Any, **keywords: Any) -> Any:
        """FedAvg's."""
        if self._legacy is None:
            found = super().aggregate_evaluate(server_round, *arguments, **keywords)
            return self._heard(server_round, "evaluate", found)
        loss, metrics = self._legacy.fedavg.aggregate_evaluate(server_round, *arguments, **keywords)
        self._heard(server_round, "evaluate", {"loss": loss, **metrics})
        self._each("end_of", server_round)
        return loss, metrics

    def initialize_parameters(self, client_manager: Any) -> Any:
        """The older server's first call."""
        shared = {old: getattr(self, new) for old, new in legacy.RENAMED.items()}
        shared["fraction_evaluate"] = self.fraction_evaluate
        shared["min_available_clients"] = max(self.min_available_nodes, self.min_evaluate_nodes)
        shared["min_fit_clients"] = 0  # Its own choice of clients to train is never asked for.
        self._legacy = legacy.Legacy(self._whole_round, shared | self._older)
        self._timeout_s = self._app_timeout_s
        self._each("begin", None)
        return self._legacy.fedavg.initialize_parameters(client_manager)

    def configure_fit(self, server_round: int, parameters: Any, client_manager: Any) -> list[Any]:
        """For the older server."""
        assert self._legacy is not None
        reported = self._legacy.configure_fit(server_round, parameters, client_manager)
        if not reported:  # The server will skip `aggregate_fit`, but the round has been played.
            self._heard(server_round, "train", {})
        return reported

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        """For the older server."""
        assert self._legacy is not None
        parameters, metrics = self._legacy.aggregate_fit(results)
        return parameters, self._heard(server_round, "train", metrics)

    def evaluate(self, server_round: int, parameters: Any) -> Any:
        """For the older server: its test of the model."""
        assert self._legacy is not None
        if (found := self._legacy.fedavg.evaluate(server_round, parameters)) is not None:
            self._heard(server_round, "server", {"loss": found[0], **found[1]})
        return found

    @abstractmethod
    def _whole_round(
        self, number: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> legacy.Played:
        """Both exchanges of a round."""

    def _heard(self, number: int, source: str, metrics: Any) -> Any:
        if metrics is not None:
            self._each("hear", number, source, metrics)
        return metrics

    def _each(self, call: str, *arguments: Any) -> None:
        for listener in self._listeners:
            getattr(listener, call)(*arguments)
