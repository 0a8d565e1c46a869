"""FedAvg's arguments with FedAvg's meaning, so that our strategies stand in for it in any app."""

import inspect
import json
from collections.abc import Iterable
from logging import WARNING
from numbers import Integral, Real
from typing import Any

from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp.strategy import FedAvg

from spfl.channel import protocol
from spfl.errors import SettingError
from spfl.records import record

ARGUMENTS = tuple(inspect.signature(FedAvg).parameters)
# FedAvg would wait for ever in a federation of one.
_OUR_DEFAULTS: dict[str, Any] = {"min_evaluate_nodes": 1, "min_available_nodes": 1}


class LikeFedAvg(FedAvg):
    """Sampling, the names of records, and the app's own metrics."""

    def __init__(self, given: dict[str, Any]) -> None:
        super().__init__(**_OUR_DEFAULTS | given)
        self._given, self._dropped = set(given), set[str]()

    def nodes_to_train(self, usual: int, devices: int) -> int:
        """How many to sample. It is `usual` unless the app has said how FedAvg should."""
        if "fraction_train" in self._given:
            usual = max(int(devices * self.fraction_train), min(self.min_train_nodes, devices))
        return max(usual, self.least_nodes("min_train_nodes"))

    def least_nodes(self, *names: str) -> int:
        """The largest of these minimums that the app has set."""
        return max((getattr(self, name) for name in self._given.intersection(names)), default=0)

    def app_keys(self) -> str:
        """For `uplink_mod`: where the app looks for the model and config, and puts its weight."""
        return json.dumps([self.arrayrecord_key, self.configrecord_key, self.weighted_by_key])

    def app_metrics(self, reports: Iterable[Message]) -> MetricRecord:
        """The app's training metrics, over the devices that reported, as FedAvg would give them."""
        contents = [content for content in map(app_records, reports) if content]
        if contents and "train_metrics_aggr_fn" not in self._given:
            contents = self._shared_metrics(contents)
        found = self.train_metrics_aggr_fn(contents, self.weighted_by_key) if contents else None
        return found or MetricRecord()

    def _shared_metrics(self, contents: list[RecordDict]) -> list[RecordDict]:
        """A weighted sum would count a metric that a device lacks as 0."""
        merged = [
            {
                name: value
                for held in content.metric_records.values()
                for name, value in held.items()
            }
            for content in contents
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


def app_records(report: Message) -> RecordDict:
    """What the app answered beside its model."""
    return record(
        RecordDict,
        {
            name.removeprefix(protocol.APP): held
            for name, held in report.content.items()
            if name.startswith(protocol.APP) and isinstance(held, MetricRecord | ConfigRecord)
        },
    )


def refuse_impossible(given: dict[str, Any]) -> None:
    """FedAvg checks none of its numbers."""
    for name, value in given.items():
        if name.startswith("fraction_") and not (
            isinstance(value, Real) and 0 <= float(value) <= 1
        ):
            raise SettingError(f"{name}={value!r} is refused: give a number from 0 to 1.")
        if name.startswith("min_") and not (isinstance(value, Integral) and int(value) >= 0):
            raise SettingError(f"{name}={value!r} is refused: give a whole number from 0.")
