from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, TINY

import spfl
from spfl.conf import compose
from spfl.readers.radio_files import read_trace

pytestmark = pytest.mark.usefixtures("no_picture")
WORDS = [*TINY[1:3], "channel.trace_file=t.csv", "workers=1"]


def write(gains):
    rows = (f"{n + 1},{k},{gain}\n" for (n, k), gain in np.ndenumerate(gains))
    Path("t.csv").write_text("round,device,gain_db\n" + "".join(rows))


def rayleigh(rounds, devices, level=-128):
    return (
        level + 10 * np.log10(np.random.default_rng(0).exponential(size=(rounds, devices)))
    ).round(2)


def test_a_packet_arrives_exactly_if_the_measured_gain_carries_it():
    write(gains := rayleigh(40, 3))
    rows = spfl.run(*WORDS, method="dds", rounds=40).devices
    capacity = 0.5 * 1e7 / 3 * np.log2(1 + 10 ** ((gains.ravel() - 4 + 174) / 10) / (1e7 / 3))
    assert (rows.sign_received == (capacity >= rows.sign_bits)).all()
    assert 0.2 < rows.sign_received.mean() < 0.8 and (rows.q[:3] == 1).all()


def test_the_law_from_the_past_is_calibrated():
    write(gains := rayleigh(31, 3000, -100))
    link = spfl.Channel(trace_file="t.csv").link().in_round(31)
    for chance in (0.2, 0.5, 0.9):
        reached_db = link.path_gain_db + 10 * np.log10(link.only(slice(None)).quantile(chance))
        assert (gains[30] >= reached_db).mean() == pytest.approx(chance, abs=0.025)


@pytest.mark.parametrize("method", compose.choices("method"))
def test_no_method_uses_the_future_and_each_resumes(method):
    words, gains = [*WORDS, f"method={method}", "train.learning_rate=0.02"], rayleigh(23, 2)
    write(gains)
    whole = spfl.run(*words, rounds=23)
    spfl.run(*words, rounds=13, out="run")
    resumed = spfl.run(resume=True, out="run", rounds=23)
    assert resumed.summary["model_sha256"] == whole.summary["model_sha256"]
    gains[10:] += 7
    write(gains)
    other = spfl.run(*words, rounds=11).devices
    assert other[:20].equals(whole.devices[:20])
    if "current fade" not in whole.summary["assumes"]:  # Not even the present.
        planned = ["alpha", "beta", "q", "sign_bits"]
        assert other[planned].equals(whole.devices[planned][:22])
    with pytest.raises(spfl.SpflError, match="the trace changed"):
        spfl.run(resume=True, out="run", rounds=23)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "Drive 7\n\nRound;Device;Gain (dB);note\n2;1;−91,5;x\n1;2;-80;\n1;1;-90,25;\n2;2;-81;",
            "utf-16",
        ),
        (
            "gain_db\tdevice\tround\r\n-90.25\t0\t1\r\n-80\t1\t1\r\n-91.5\t0\t2\r\n-81\t1\t2\r\n",
            "utf-8-sig",
        ),
        ("round,device,gain_db\n-,-,dB\n1,0,(90.25)\n1,1,(80)\n2,0,(91.5)\n2,1,(81)\n", "utf-8"),
        ("round,device,gain_db\n1,0,90.25-\n1,1,80-\n2,0,91.5-\n2,1,81-\n", "utf-8"),
    ],
)
def test_a_trace_as_spreadsheets_save_it(text, encoding):
    Path("t.csv").write_text(text, encoding, newline="")
    assert read_trace("t.csv").tolist() == [[-90.25, -80], [-91.5, -81]]


@pytest.mark.parametrize(
    ("rows", "words", "said"),
    [
        ("1,0,-90\n2,1,-90", "", "device 1 has no gain in round 1"),
        ("1,0,-90\n1,0,-91", "", "line 3 lists device 0 in round 1 again"),
        ("0,0,-90", "", "round='0' is not between 1"),
        ("1,0,90", "", "gain_db='90' is not between -1000 and 0"),
        ("-,-,dBm\n1,0,-90", "", "gain_db is in dBm"),
        ("1,0,", "", "is not a number"),
        ("", "", "lists no gains"),
        ("1,0,-90", "rounds=2", "rounds=2, but .* lists 1"),
        ("1,0,-90", "devices=3", "devices=3, but .* lists 1"),
        ("1,0,-90", "channel.antennas=2", "drop antennas"),
        ("1,0,-90", "method.sign_retransmissions=1", "needs a new fade"),
        ("1,0,-90", "method=scheduling channel.csi_error=0.1", "only for Rayleigh"),
    ],
)
def test_a_bad_trace_is_named(rows, words, said):
    Path("t.csv").write_text(f"round,device,gain_db\n{rows}\n")
    with pytest.raises(spfl.SpflError, match=said):
        spfl.run(*WORDS, "rounds=1", *words.split())
    assert not Path("runs").exists()


def test_the_example_trains_and_a_void_setting_is_named():
    words = f"channel.trace_file={ROOT}/examples/trace.csv", "method=rate_adaptive", "devices=4"
    summary = spfl.run(*TINY, *words, rounds=60, workers=1).summary
    assert summary["accuracy"] > 0.7
    assert "channel.reference_gain_db has no effect with channel.trace_file." in summary["warnings"]
