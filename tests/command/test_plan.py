import numpy as np
import pytest
from commands import TINY

import spfl
from spfl.cli import main
from spfl.plan.radio import survey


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


def planned_bytes(capsys, *words):
    assert main(["plan", *TINY, *words, "--picture", "plan.png"]) == 0
    said = capsys.readouterr().out
    lines = [line.replace(",", "").split(maxsplit=2) for line in said.splitlines()]
    ways = {line[0]: line[1:] for line in lines if line[:1] in (["Up"], ["Down"], ["Both"])}
    return {way: (int(size), saving) for way, (size, saving) in ways.items()}, said


def test_the_plan_of_a_budget_has_the_bytes_and_the_saving_but_no_radio(capsys, tmp_path):
    (tmp_path / "cell.csv").write_text("device,downlink_bytes\n0,\n1,\n2,2000\n")
    words = "method=stc", "channel=budget", "channel.cell_file=cell.csv"
    ways, said = planned_bytes(
        capsys, *words, "channel.uplink_bytes=300", "channel.downlink_bytes=500"
    )
    assert ways["Up"] == (300, "24.1 times fewer")
    assert ways["Down"] == (1000, "7.2 times fewer")  # The model has 1,810 values.
    assert "Devices 0, 1:" in said and "distance" not in said and (tmp_path / "plan.png").exists()


@pytest.mark.parametrize(
    ("words", "down"),
    [
        ("method=dds", (7240, "about as many")),
        ("method=spfl", (14480, "2.0 times more")),
        ("method=spfl channel=ideal", (7240, "about as many")),
        ("method=spfl_plus channel.downlink_bytes=724", (724, "10.0 times fewer")),
    ],
)
def test_the_plan_counts_what_goes_down_beside_the_model(words, down, capsys, monkeypatch):
    monkeypatch.setattr("spfl.plan.command._save", lambda *_: None)
    assert planned_bytes(capsys, *words.split())[0]["Down"] == down
