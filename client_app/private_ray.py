"""Settings for a Ray that a simulation starts for itself: closed to others, and calling nowhere."""

import os
import secrets
import tempfile

import ray
from ray._common.utils import get_default_system_temp_dir
from ray._private import ray_constants
from ray._private.accelerators import tpu
from ray._private.node import Node
from ray._private.services import get_ray_address_from_environment

_LONGEST_PARENT = 23
"""A socket's path may have 103 characters on macOS. Ray's names and ours take up to 80."""


def prepare() -> None:
    """Prepare this process for `ray.init`. A running cluster that it will join is left as it is."""
    cluster = get_ray_address_from_environment(None, None)  # type: ignore[arg-type]
    if ray.is_initialized() or cluster not in (None, "local"):
        return
    # Whoever can use Ray's ports can run code as this user. Its processes inherit these variables.
    os.environ.setdefault("RAY_AUTH_MODE", "token")
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    vars(ray._raylet)["Config"].initialize("")  # Ray has read them once already, on import.
    loopback_only = os.environ.setdefault(ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR, "0") == "0"
    vars(ray_constants)["ENABLE_RAY_CLUSTER"] = not loopback_only
    # Ray lets every user write to the folders of its sockets and logs, so they go inside this one.
    parent = get_default_system_temp_dir()
    parent = parent if len(parent) <= _LONGEST_PARENT else "/tmp"
    os.environ["RAY_TMPDIR"] = tempfile.mkdtemp(prefix="ray", dir=parent)

    # Two parts of Ray ask cloud metadata services, and neither has a switch. One is the API server,
    # which without a dashboard only gathers usage statistics. The other takes any /dev/accel* or
    # /dev/vfio/* for a TPU, and asks Google for its type.
    Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]
    vars(tpu)["_get_tpu_metadata"] = lambda key: None
