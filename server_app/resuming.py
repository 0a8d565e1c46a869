"""Where a run starts: at its folder's checkpoint, if nothing that it rests on has changed."""

import hashlib
from pathlib import Path

from spfl.conf.schema import Settings
from spfl.errors import SpflError
from spfl.server_app.evaluation import Evaluator
from spfl.store import fingerprint
from spfl.store.checkpoint import CHECKPOINT, Checkpoint
from spfl.store.tables import Table


def starting_point(
    path: Path, settings: Settings, evaluator: Evaluator, inputs: fingerprint.Fingerprint
) -> Checkpoint:
    """The checkpoint in `path`, or the untrained model if there is none. Nothing is written."""
    refusal, before = f"Cannot resume {path}:", fingerprint.stored(path)
    if before is not None and (changed := fingerprint.changes(before, inputs)):
        named = ["channel.cell_file" if name == "cell" else name for name in changed]
        raise SpflError(
            f"{refusal} since it began, the {' and the '.join(named)} changed. "
            "Put that back, or start a new run in another out=."
        )
    if not (path / CHECKPOINT).exists():
        return Checkpoint(0, evaluator.initial)
    saved = Checkpoint.load(path / CHECKPOINT)
    if saved.round > settings.rounds:
        raise SpflError(f"{refusal} it has done {saved.round}, more than rounds={settings.rounds}.")
    if before is None and saved.inputs not in ("", _format_1_digest(settings, evaluator)):
        raise SpflError(f"{refusal} its channel.cell_file or its test data has changed.")
    shapes = [{name: a.shape for name, a in m.items()} for m in (saved.model, evaluator.initial)]
    if shapes[0] != shapes[1]:
        raise SpflError(f"{refusal} the code of model._target_ now builds another model.")
    for name, size in saved.table_sizes.items():
        Table.refuse_short(path / name, size)
    return saved


def _format_1_digest(settings: Settings, evaluator: Evaluator) -> str:
    cell = settings.channel.link(settings.devices, settings.seed).cell
    arrays = cell.distance_m, cell.power_dbm, evaluator.data.test.labels
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
