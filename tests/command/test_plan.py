import numpy as np
import pytest
from commands import TINY

import spfl
from spfl.cli import main
from spfl.plan import survey


@pytest.mark.parametrize("law", [{}, {"distribution": "rician", "shadowing_db": 4}])
@pytest.mark.parametrize("retries", [0, 2])
def test_the_advised_power_and_deadline_give_the_wanted_q(law, retries):
    def table(**change):
        return survey(spfl.Channel(**law, **change).link(5), (62_008, 186_664), retries, 0.97)

    advice = table()
    assert table(power_dbm=advice.needed_power_dbm.max()).q.min() == pytest.approx(0.97)
    assert table(deadline_s=advice.needed_deadline_s.max()).q.min() == pytest.approx(0.97)


def test_the_plan_shows_what_a_run_meets(capsys, tmp_path, no_picture):
    assert main(["plan", *TINY, "--picture", "a b/plan.png"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    shown = np.array([line[3:5] for line in lines if line and line[0].isdigit()], float)
    met = spfl.run(*TINY, "allocator=uniform", rounds=1).devices[["q", "p"]].to_numpy()
    assert shown == pytest.approx(met, abs=1e-4) and (tmp_path / "a b/plan.png").exists()
    assert main(["plan", "experiment=paper"]) == 0 and "62,008 bits" in capsys.readouterr().out
    assert main(["plan", "--wanted-q", "1.5"]) == 2
