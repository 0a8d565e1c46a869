"""Check a run that an earlier release stored with an incomplete fingerprint."""

import warnings
from contextlib import chdir
from tempfile import TemporaryDirectory

from spfl.errors import Interrupted, SpflError
from spfl.store.identity import Fingerprint
from spfl.sweep.job import Job


def replays(job: Job, inputs: Fingerprint) -> bool:
    """Whether the run begins and ends as it would today.

    Its first round is played again, which shows a change to the training data or the untrained
    model. Resume's own checks show one to the test data.
    """
    from spfl.api import run
    from spfl.server_app.evaluation import Evaluator
    from spfl.server_app.resuming import recorded, same_loss, starting_point
    from spfl.workload import datasets

    settings, first = job.settings, recorded(job.path, 1, "train_loss")
    with TemporaryDirectory() as out, chdir(settings.workdir), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            evaluator = Evaluator(settings, datasets.checked(settings, need_train=True))
            starting_point(job.path, settings, evaluator, inputs)
            again = run(settings.plain(), rounds=1, engine="local", workers=1, out=out)
        except Interrupted:
            raise KeyboardInterrupt from None
        except SpflError:
            return False
    return first is not None and same_loss(first, again.rounds.train_loss[0])
