"""What another user of this host could get from some processes that a test has started."""

from contextlib import suppress

import grpc
import httpx
import psutil

# One harmless call for each of Ray's gRPC servers.
RAY_CALLS = (
    "NodeInfoGcsService/GetAllNodeInfo",
    "NodeManagerService/GetSystemConfig",
    "ObjectManagerService/FreeObjects",
    "CoreWorkerService/NumPendingTasks",
)


def listening(processes):
    """The addresses and ports on which they listen."""
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found |= {c.laddr for c in process.net_connections() if c.status == "LISTEN"}
    return found


def command_lines(processes):
    words = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            words += process.cmdline()
    return words


def demands_a_token(port):
    """Whether this loopback port, be it HTTP, HTTPS or Ray's gRPC, refuses a call without one."""
    with httpx.Client(verify=False, trust_env=False, timeout=60) as client:
        for scheme in ("http", "https"):
            with suppress(httpx.TransportError):
                url = f"{scheme}://127.0.0.1:{port}/v1/runtime/acquire-task"
                return client.post(url).status_code == 401
    codes = set()
    with grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        for call in RAY_CALLS:
            codes.add(channel.unary_unary(f"/ray.rpc.{call}").future(b"", timeout=60).code())
    return codes - {grpc.StatusCode.UNIMPLEMENTED} == {grpc.StatusCode.UNAUTHENTICATED}
