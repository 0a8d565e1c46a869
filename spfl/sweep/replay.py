"""Check a run that an earlier release stored with an incomplete fingerprint."""

import warnings
from contextlib import chdir
from tempfile import TemporaryDirectory

from spfl.errors import Interrupted, SpflError
from spfl.store.identity import Fingerprint
from spfl.store.tables import recorded
from spfl.sweep.job import Job

_ROUNDS = 3


def replays(job: Job, inputs: Fingerprint) -> bool:
    """Whether a stored run would begin and end the same today.

    Its first rounds are played again, which shows a change to the training data, the untrained
    model or the way it trains. Resume's own checks show one to the test data.
    """
    from spfl.api import run
    from spfl.server_app.evaluation import Evaluator
    from spfl.server_app.resuming import same_loss, starting_point
    from spfl.workload import datasets

    settings, losses = job.settings, list(recorded(job.path, "train_loss").values())[:_ROUNDS]
    with TemporaryDirectory() as out, chdir(settings.workdir), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            evaluator = Evaluator(settings, datasets.checked(settings, need_train=True))
            starting_point(job.path, settings, evaluator, inputs)
            again = run(settings.plain(), rounds=len(losses), engine="local", workers=1, out=out)
        except Interrupted:
            raise KeyboardInterrupt from None
        except SpflError:  # Also for a run that recorded no round.
            return False
    return all(map(same_loss, losses, again.rounds.train_loss))
