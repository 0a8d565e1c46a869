import subprocess
import sys

import pytest
from commands import ROOT

UPLOAD = """
import sys, numpy as np, spfl, toy
import spfl.client_app.app
toy.replays(spfl.{}, np.ones((1, 5000)), 1)
print(*sys.modules)
"""


def loaded(code):
    said = subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT / "tests/support", text=True
    )
    return set(said.split())


@pytest.mark.parametrize("strategy", ["SPFLStrategy", "SPFLPlusStrategy"])
def test_reporting_and_uploading_need_no_torch(strategy):
    assert not loaded(UPLOAD.format(strategy)) & {"torch", "cvxpy", "matplotlib", "pandas"}


def test_training_needs_no_solver_and_no_plotting():
    modules = loaded("import sys, spfl.client_app.training; print(*sys.modules)")
    assert "torch" in modules and not modules & {"cvxpy", "matplotlib", "torchvision"}
