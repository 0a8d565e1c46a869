"""The Hydra application behind `spfl sweep`. Each job is one `spfl run`, in its own process.

A run that crashes or is killed for memory therefore takes no worker, and no other run, with it.
"""

import json
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import hydra
import psutil
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig

from spfl.conf.errors import SpflError
from spfl.engines.processes import supervised
from spfl.server_app import folder

STATE = "SPFL_SWEEP_STATE"
"""The variable that names the working folder, since Hydra's grammar cannot hold every path."""
JOBS = "jobs.json"
# A run of a sweep that was just killed may still be saving its checkpoint.
_LOCK_WAIT_S = 60


def run_job(config: DictConfig) -> None:
    """Run or resume one job, and leave its exit status beside its log."""
    state = Path(os.environ[STATE])
    sweep = json.loads((state / JOBS).read_text())
    mark, out = sweep["jobs"][config.job]
    with suppress(SpflError), folder.locked(Path(out), _LOCK_WAIT_S):
        pass
    command = [sys.executable, "-P", "-m", "spfl", "run", "--config", str(state / f"{mark}.yaml")]
    with supervised(os.environ, str(Path.cwd())) as processes:
        words = [*command, f"out={out}", "resume=true"]
        process = processes.start(words, state / f"{mark}.log", PYTHONIOENCODING="utf-8")
        while process.poll() is None and _wanted(sweep["driver"]):
            time.sleep(0.2)
    if not _wanted(sweep["driver"]):
        os._exit(1)  # The launcher's workers would otherwise outlive the sweep.
    (state / f"{mark}.exit").write_text(str(process.returncode))


def _wanted(driver: int | None) -> bool:
    try:
        return driver is None or psutil.Process(driver).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


if __name__ == "__main__":
    ConfigStore.instance().store("job", {"job": 0})
    hydra.main(version_base="1.3", config_path=None, config_name="job")(run_job)()
