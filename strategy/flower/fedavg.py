"""FedAvg's arguments with FedAvg's meaning, so that our strategies stand in for it in any app."""

import inspect
import sys
from collections.abc import Iterable
from logging import WARNING
from numbers import Integral, Real
from typing import Any

from flwr.app import MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp.strategy import FedAvg

from spfl.conf import schema
from spfl.errors import SettingError

# Flower's older server, the one behind `server_fn`, has a FedAvg of its own.
RENAMED = {
    "fraction_fit": "fraction_train",
    "min_fit_clients": "min_train_nodes",
    "min_evaluate_clients": "min_evaluate_nodes",
    "min_available_clients": "min_available_nodes",
}
_ONLY_OLDER = (
    *("evaluate_fn", "on_fit_config_fn", "on_evaluate_config_fn", "accept_failures", "inplace"),
    *("initial_parameters", "fit_metrics_aggregation_fn", "evaluate_metrics_aggregation_fn"),
)
ARGUMENTS = (*inspect.signature(FedAvg).parameters, *RENAMED, *_ONLY_OLDER)
# FedAvg would wait for ever in a federation of one.
_OUR_DEFAULTS: dict[str, Any] = {"min_evaluate_nodes": 1, "min_available_nodes": 1}


class AppsFedAvg(FedAvg):
    """The FedAvg that an app's arguments describe. It evaluates, and says how many are to train."""

    def __init__(self, given: dict[str, Any], server: schema.Server) -> None:
        _refuse_impossible(given)
        if given.get("fraction_fit") == 0:  # The older FedAvg still takes its minimum of clients.
            given = given | {"fraction_fit": sys.float_info.min}
        self.only_older = {name: given[name] for name in _ONLY_OLDER if name in given}
        given = {RENAMED.get(n, n): v for n, v in given.items() if n not in _ONLY_OLDER}
        if server.fraction < 1 and "fraction_train" in given:
            raise SettingError("Give FedAvg's fraction of the nodes or server.fraction, not both.")
        super().__init__(**_OUR_DEFAULTS | given)
        self._server, self._given, self._dropped = server, set(given), set[str]()

    @property
    def least_nodes(self) -> int:
        """The nodes that the app wants connected before a round, or 0 if it has not said."""
        names = self._given & {"min_train_nodes", "min_available_nodes"}
        return max((getattr(self, name) for name in names), default=0)

    def sample_size(self, nodes: int) -> int:
        """How many of so many connected nodes train."""
        count = self._server.sample_size(nodes)
        if "fraction_train" in self._given:
            count = max(int(nodes * self.fraction_train), min(self.min_train_nodes, nodes))
        return max(count, self.min_train_nodes * ("min_train_nodes" in self._given))

    def record_names(self, older: bool) -> dict[str, Any]:
        """For `uplink_mod`: where the app looks for the model and config, and puts its weight."""
        names: dict[str, Any] = {"arrays": self.arrayrecord_key, "config": self.configrecord_key}
        return names | {"weight": self.weighted_by_key, "older": older}

    def train_metrics(self, replies: Iterable[RecordDict]) -> MetricRecord:
        """The app's training metrics, as FedAvg would give them."""
        contents = [content for content in replies if content]
        if contents and "train_metrics_aggr_fn" not in self._given:
            contents = self._shared_metrics(contents)
        found = self.train_metrics_aggr_fn(contents, self.weighted_by_key) if contents else None
        return found or MetricRecord()

    def _shared_metrics(self, contents: list[RecordDict]) -> list[RecordDict]:
        """Only the metrics that all devices give, since a sum would count a missing one as 0."""
        merged = [
            {name: value for held in c.metric_records.values() for name, value in held.items()}
            for c in contents
        ]
        kinds = [{(n, len(v) if isinstance(v, list) else -1) for n, v in m.items()} for m in merged]
        shared = {name for name, _ in set.intersection(*kinds)}
        for name in sorted(set[str]().union(*merged) - shared - self._dropped):
            log(WARNING, "The metric %s is left out wherever the devices do not all give it.", name)
            self._dropped.add(name)
        if not all((self.weighted_by_key, -1) in kind for kind in kinds):
            return []
        kept = ({name: value for name, value in m.items() if name in shared} for m in merged)
        return [RecordDict({"metrics": MetricRecord(metrics)}) for metrics in kept]


def _refuse_impossible(given: dict[str, Any]) -> None:
    """Refuse fractions and counts that are out of range, which FedAvg does not check."""
    for name, value in given.items():
        if RENAMED.get(name) in given:
            raise SettingError(f"Give {name} or {RENAMED[name]}, not both.")
        if name.startswith("fraction_") and not (
            isinstance(value, Real) and 0 <= float(value) <= 1
        ):
            raise SettingError(f"{name}={value!r} is refused: give a number from 0 to 1.")
        if name.startswith("min_") and not (isinstance(value, Integral) and int(value) >= 0):
            raise SettingError(f"{name}={value!r} is refused: give a whole number from 0.")
