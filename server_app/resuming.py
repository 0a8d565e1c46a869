"""Load the checkpoint that a run resumes from, and check that it is still the same run."""

import math
from dataclasses import replace
from pathlib import Path

from spfl.conf.schema import Settings
from spfl.errors import SpflError
from spfl.server_app.evaluation import Evaluator
from spfl.store import fingerprint, identity
from spfl.store.checkpoint import CHECKPOINT, Checkpoint
from spfl.store.tables import recorded

# One model's loss on one set of examples differs among processors by far less than this share.
_SAME_LOSS = 1e-4


def starting_point(
    path: Path, settings: Settings, evaluator: Evaluator, inputs: identity.Fingerprint
) -> Checkpoint:
    """The checkpoint in `path`, or the untrained model if there is none. Nothing is written."""
    refusal, before = f"Cannot resume {path}:", fingerprint.stored(path, settings.workdir)
    if before is None and not (path / CHECKPOINT).exists():
        return Checkpoint(0, evaluator.initial)
    if changed := identity.changes(before or {}, inputs):
        named = ["channel.cell_file" if name == identity.CELL else name for name in changed]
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
    # Before format 3, the buffers lacked those beyond 32-bit floats, and frozen ones that change.
    lacking = {n: evaluator.initial[n] for n in evaluator.buffer_names if n not in saved.model}
    saved = replace(saved, model=lacking | saved.model)
    shapes = [{name: a.shape for name, a in m.items()} for m in (saved.model, evaluator.initial)]
    if shapes[0] != shapes[1]:
        raise SpflError(f"{refusal} the code of model._target_ now builds another model.")
    saved = replace(saved, model={name: saved.model[name] for name in evaluator.initial})
    for name, size in saved.table_sizes.items():
        if size > ((path / name).stat().st_size if (path / name).exists() else 0):
            raise SpflError(
                f"{path / name} is shorter than the checkpoint recorded. Restore it to resume."
            )
    # The loss that such a run recorded is no guide if its model changes its own weights.
    if identity.unrecorded(before or {}, inputs) and not (
        lacking or evaluator.alters_weights(saved.model)
    ):
        loss = recorded(path, "loss").get(saved.round)
        if loss is not None and not same_loss(loss, evaluator.measure(saved.model)["loss"]):
            raise SpflError(f"{refusal} its test data or the model's frozen part has changed.")
    return saved


def same_loss(one: float, other: float) -> bool:
    """Whether two losses differ by no more than rounding."""
    return math.isclose(one, other, rel_tol=_SAME_LOSS)


def _format_1_digest(settings: Settings, evaluator: Evaluator) -> str:
    cell = settings.channel.link(settings.devices, settings.seed).cell
    return fingerprint.hash_of(cell.distance_m, cell.power_dbm, evaluator.data.test.labels)
