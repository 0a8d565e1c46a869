"""Submit jobs to Slurm as arrays, through submitit, with the options of Hydra's launcher.

Hydra's own launcher submits one array of any size, and gives up at the first task that dies.
"""

from collections.abc import Sequence
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from submitit import AutoExecutor
from submitit.core.utils import FailedJobError, FailedSubmissionError, JobPaths

from spfl.conf.compose import own_hydra
from spfl.errors import SettingError, SpflError
from spfl.store import folder
from spfl.sweep import slurm_task
from spfl.sweep.job import Files, Job

# The parameters that submitit knows for any cluster. The others take the prefix `slurm_`.
_GENERAL = (
    "name timeout_min mem_gb nodes cpus_per_task gpus_per_node tasks_per_node stderr_to_stdout"
)


class Refused(SpflError):
    """Slurm's sbatch refused an array of tasks."""


class Sbatch:
    """Submits jobs to Slurm with the options under `hydra.launcher`."""

    def __init__(self, work: Path, hydra_words: Sequence[str]) -> None:
        self._work = work
        options, self._environment, self.batch = _composed(work, hydra_words)
        named = {word.lstrip("+").partition("=")[0] for word in hydra_words}
        del options["_target_"]
        self._folder = Path(options.pop("submitit_folder")).expanduser()
        requeues = options.pop("max_num_timeout")
        self._requeues = requeues if "hydra.launcher.max_num_timeout" in named else None
        if "hydra.launcher.signal_delay_s" not in named and options["timeout_min"] > 0:
            # Under a short limit, the usual warning would come as soon as the task starts.
            options["signal_delay_s"] = min(options["signal_delay_s"], 15 * options["timeout_min"])
        self.options = options
        try:
            self._executor = AutoExecutor(self._folder, cluster="slurm")
            self._executor.update_parameters(
                **{k if k in _GENERAL.split() else f"slurm_{k}": v for k, v in options.items()}
            )
        except RuntimeError as error:
            raise SettingError(f"hydra/launcher=submitit_slurm needs Slurm: {error}") from None
        except (ValueError, NameError, AssertionError) as error:
            raise SettingError(f"hydra.launcher: {' '.join(str(error).split())}") from None

    @property
    def home(self) -> Path:
        """The folder in which the scripts are written."""
        return JobPaths.get_first_id_independent_folder(self._folder)

    def log(self, task: str) -> Path:
        """The file in which Slurm says why it ended a task."""
        paths = JobPaths(self._folder, task)
        return paths.stdout if self.options["stderr_to_stdout"] else paths.stderr

    def submit(self, jobs: list[Job]) -> list[str]:
        """Queue the jobs as one array, and return the id of each one's task."""
        shared = self._environment, self.options["signal_delay_s"], self._requeues
        tasks = [
            slurm_task.Task(Files(self._work, job.mark), job.path, job.settings.workdir, *shared)
            for job in jobs
        ]
        with folder.writing(self.home), redirect_stderr(StringIO()):  # submitit prints refusals.
            earlier = set(self.home.glob("*"))
            try:
                return [task.job_id for task in self._executor.map_array(slurm_task.run, tasks)]
            except (FailedJobError, FailedSubmissionError) as error:
                for left in set(self.home.glob("*")) - earlier:
                    if left.is_file():
                        left.unlink()
                raise Refused(f"Slurm refused the runs: {' '.join(str(error).split())}") from None


def _composed(
    work: Path, words: Sequence[str]
) -> tuple[dict[str, Any], dict[str, str], int | None]:
    """The launcher's options, the variables to set for each run, and the largest batch."""
    try:
        with own_hydra():
            hydra = compose(None, list(words), return_hydra_config=True).hydra
        if not any(word.lstrip("+").startswith("hydra.sweep.dir=") for word in words):
            hydra.sweep.dir = str(work / "hydra").replace("${", r"\${")
        options: Any = OmegaConf.to_container(hydra.launcher, resolve=True)
        environment = {name: str(value) for name, value in hydra.job.env_set.items()}
    except (HydraException, OmegaConfBaseException) as error:
        raise SettingError(" ".join(str(error).split())) from None
    return options, environment, hydra.sweeper.get("max_batch_size")
