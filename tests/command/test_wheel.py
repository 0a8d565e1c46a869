import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from commands import ROOT

import spfl


def test_every_public_name_loads_and_is_documented():
    for name in spfl.__all__:
        assert getattr(spfl, name).__doc__ and f"`{name}" in (ROOT / "docs/python.md").read_text(
            "utf-8"
        )


@pytest.mark.processes
def test_the_wheel_runs_beside_a_users_own_conf_and_strategy(tmp_path):
    def run(*words):
        return subprocess.run(words, check=True, capture_output=True, text=True).stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    [wheel] = Path("dist").iterdir()
    assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(wheel).namelist()} == {
        "spfl"
    }
    venv.create("env")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        "env/bin/python",
        "install",
        "--no-deps",
        "--no-index",
        wheel,
    )
    # The new environment borrows the gigabytes of dependencies, but not the checkout.
    [packages] = Path("env/lib").glob("python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert str(tmp_path) in run(
        "env/bin/python", "-c", "import spfl.channel as c; print(c.__file__)"
    )

    Path("conf").mkdir()
    for decoy in ("conf/__init__.py", "conf/config.yaml", "strategy.py", "channel.py"):
        Path(decoy).write_text("raise SystemExit('the wrong file was read')")
    shutil.copy(ROOT / "examples/own_model/my_model.py", tmp_path)
    own = "model._target_=my_model.SmallNet", f"channel.cell_file={ROOT}/examples/cell.csv"
    run("env/bin/spfl", "run", *own, "rounds=60", "out=run")
    run("env/bin/spfl", "report", "run")
    assert spfl.load("run").summary["accuracy"] > 0.7 and Path("run/report.html").exists()
