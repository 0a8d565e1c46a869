"""Hosts on one machine: each has its own network and sees only its own files, in /srv/spfl."""

import os
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

from commands import ROOT, wait_until

FILES = "/srv/spfl"


class Host:
    """Its namespaces last as long as the processes of `processes`. It has no route out."""

    def __init__(self, processes, root, name, programs=""):
        self.name, self.files, self._processes = name, root / "hosts" / name, processes
        self._logs, self._path = root, f"{programs}:{os.environ['PATH']}:/usr/sbin".lstrip(":")
        (self.files / "home/.flwr").mkdir(parents=True)
        setup = (
            f"mount -t tmpfs none /srv; mkdir {FILES}; "
            f"mount --bind {shlex.quote(str(self.files))} {FILES}; "
            f"mount -t tmpfs none {shlex.quote(str(root / 'hosts'))}; "
            f"ip link set lo up; touch {FILES}/up; exec sleep infinity"
        )
        command = ["unshare", "--net", "--mount", "bash", "-ec", setup]
        holder = processes.start(command, root / f"{name}.log", PATH=self._path)
        wait_until(lambda: (self.files / "up").exists() or holder.poll() is not None)
        assert holder.poll() is None, self.said()
        self.pid = holder.pid

    def start(self, line, folder=FILES):
        """Type one command."""
        inside = ["nsenter", "--target", str(self.pid), "--net", "--mount", "bash", "-ec"]
        home = f"{FILES}/home"
        return self._processes.start(
            [*inside, f"cd {shlex.quote(str(folder))}; exec {line}"],
            self._logs / f"{self.name}.log",
            **{"PATH": self._path, "HOME": home, "FLWR_HOME": f"{home}/.flwr"},
            XDG_CACHE_HOME=f"{home}/.cache",
        )

    def succeeds(self, line, folder=FILES):
        try:
            return self.start(line, folder).wait(200) == 0
        except subprocess.TimeoutExpired:
            return False

    def run(self, *lines):
        for line in lines:
            assert self.succeeds(line), f"{line}\n{self.said()[-2000:]}"

    def said(self):
        return Path(self._logs, f"{self.name}.log").read_text(errors="replace")


def server_programs(folder):
    """A PATH with the scripts that this checkout declares, before those of this environment."""
    folder.mkdir()
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    for name, target in scripts.items():
        module, function = target.split(":")
        source = f"#!{sys.executable}\nfrom {module} import {function}\n{function}()\n"
        (folder / name).write_text(source)
        (folder / name).chmod(0o755)
    return f"{folder}:{Path(sys.executable).parent}"


def connect(switch, addresses):
    """Plug each host into a bridge on `switch`, where its port has its name."""
    switch.run("ip link add bridge0 type bridge", "ip link set bridge0 up")
    for host, address in addresses.items():
        switch.run(
            f"ip link add {host.name} type veth peer name eth0 netns {host.pid}",
            f"ip link set {host.name} master bridge0 up",
        )
        host.run(f"ip address add {address}/24 dev eth0", "ip link set eth0 up")
