"""The methods on a link that is a budget of bytes."""

import re
from dataclasses import replace

import numpy as np
import pytest
from toy import Toy, column, distance, replays, trained

import spfl
from spfl.channel.streams import Key
from spfl.channel.transmission import refuse_impossible
from spfl.codecs.filled import FilledCodec
from spfl.codecs.packets import BadReply
from spfl.strategy.fedtoe import ChoosingCodec
from spfl.strategy.round.budgets import refuse_unfit
from spfl.strategy.round.play import play
from spfl.strategy.round.server import Server
from spfl.strategy.stc import LayeredCodec

UNBIASED = [
    spfl.SPFLPlusStrategy,
    spfl.RotatedDDSStrategy,
    spfl.RateAdaptiveStrategy,
    spfl.FedTOEStrategy,
]
SIZING = [*UNBIASED, spfl.STCStrategy]
FIXED = [
    spfl.SPFLStrategy,
    spfl.DDSStrategy,
    spfl.OneBitStrategy,
    spfl.SchedulingStrategy,
    spfl.ErrorFreeStrategy,
]
GRADIENTS = np.random.default_rng(0).standard_t(4, (3, 2000)).astype(np.float32)


def budget(uplink):
    return {"name": "budget", "uplink_bytes": uplink}


def unlike(tmp_path, *budgets):
    rows = "".join(f"{device},{size}\n" for device, size in enumerate(budgets))
    (tmp_path / "cell.csv").write_text("device,uplink_bytes\n" + rows)
    return {"name": "budget", "cell_file": "cell.csv"}


def spent(strategy):
    """The bytes that each device's last round took of its budget."""
    packets = column(strategy, "sign_bits") + column(strategy, "modulus_bits")
    return (packets / 8 + strategy.link.report_bytes).tolist()


def test_the_link_carries_what_fits_and_nothing_more():
    link = replace(spfl.Channel(**budget(100)).link(2), report_bytes=10)
    assert link.capacity(np.ones(2), np.array([0.9, 0.001])).tolist() == [720, 720]
    assert link.need(np.array([720, 721]), np.ones(2)).tolist() == [0, np.inf]
    plan = spfl.Plan([0.5, 0.5], 400, [320, 328], alpha=0.5, retransmissions=2)
    assert np.array(link.success(plan)).tolist() == [[1, 1], [1, 0]]
    with pytest.raises(spfl.SpflError, match="101 bytes of device 1, whose uplink budget is 100"):
        refuse_impossible(link, plan)
    refuse_impossible(link, replace(plan, refinement_bits=320))


def test_a_nodes_budget_replaces_the_runs_but_not_a_smaller_one_of_the_cell_file(tmp_path):
    link = spfl.Channel(**unlike(tmp_path, 50, 500, "", ""), uplink_bytes=200).link()
    told = link.with_budgets({0: 300, 1: 300, 2: 300}, {3: 70})
    assert told.uplink_bytes.tolist() == [50, 300, 300, 200]
    assert told.only(np.array([3, 1])).downlink_bytes.tolist() == [70, np.inf]
    assert told.with_budgets({1: 400}, {}).uplink_bytes[1] == 400
    assert told.with_budgets({2: 300}, {3: 70}) is told and link.with_budgets({}, {}) is link
    with pytest.raises(spfl.SpflError, match="needs channel=budget"):
        spfl.Channel().link(2).with_budgets({1: 300}, {})


@pytest.mark.parametrize("kind", SIZING)
def test_a_method_fills_unlike_budgets_and_loses_nobody(kind, tmp_path):
    strategy, _ = replays(kind, GRADIENTS, 1, channel=unlike(tmp_path, 163, 411, 987))
    assert spent(strategy) == [163, 411, 987]
    assert column(strategy, "q").all() and column(strategy, "sign_received").all()


@pytest.mark.parametrize("kind", SIZING)
def test_more_bytes_leave_less_error(kind):
    """Also between two whole numbers of bits a value, where padding would gain nothing."""
    errors = []
    for size in (200, 400, 500, 700, 1000):
        _, estimates = replays(kind, GRADIENTS, 3, channel=budget(size))
        errors.append(((estimates - GRADIENTS.mean(axis=0)) ** 2).sum())
    assert (np.array(errors[1:]) < 0.9 * np.array(errors[:-1])).all()


@pytest.mark.parametrize("kind", UNBIASED)
def test_unlike_budgets_leave_no_bias(kind, tmp_path):
    vectors, channel = GRADIENTS[:, :400], unlike(tmp_path, 150, 200, 300)
    _, estimates = replays(kind, vectors, 200, [1, 2, 5], channel=channel)
    assert distance(estimates, np.average(vectors, axis=0, weights=[1, 2, 5])) < 1.4


@pytest.mark.parametrize("size", [20, 254, 300, 504, 700, 2254])
def test_the_filled_packet_has_the_error_that_it_states(size):
    codec, vector, errors = FilledCodec(2000), GRADIENTS[0], []
    for number in range(30):
        packet, _ = codec.encode(vector, {"bytes": size}, Key(0, number))
        errors.append(((codec.decode(packet, None, {}, Key(0, number)) - vector) ** 2).sum())
    assert len(packet) == size
    assert np.mean(errors) / (vector**2).sum() == pytest.approx(
        codec.packet_inflation(size) - 1, rel=0.15
    )


@pytest.mark.parametrize("length", [1, 2, 7, 9, 65, 130])
def test_a_codec_makes_a_packet_of_every_size(length):
    vector, key = GRADIENTS[0, :length], Key(0)
    segments = [n for n in (length // 2, length - length // 2) if n]
    for codec, sizes in (
        (FilledCodec(length), range(5, 5 + 9 * -(-length // 8))),
        (ChoosingCodec(length, segments), range(11, 40 + 2 * length, 3)),
        (LayeredCodec(length), [*range(LayeredCodec(length).most_bytes(1), 4 * length, 11)]),
    ):
        for size in sizes:
            for sent in (vector, 0 * vector):
                packet, _ = codec.encode(sent, {"bytes": size}, key)
                codec.check(packet, b"", codec.report(sent, None, key)[1])
                decoded = codec.decode(packet, None, {"bytes": size}, key)
                assert len(packet) == size and (sent.any() or not decoded.any())


@pytest.mark.parametrize("way", [31, 32])
def test_a_packet_that_names_an_impossible_way_to_code_is_rejected(way):
    with pytest.raises(BadReply, match="way to code"):
        ChoosingCodec(100, [100]).check(bytes([way]) + bytes(12), b"", {"squared-norm": 1})


@pytest.mark.parametrize("extra_bits", [0, 96])
@pytest.mark.parametrize("kind", SIZING + FIXED)
def test_the_budget_that_a_refusal_names_works_and_one_less_does_not(kind, extra_bits):
    model = {"w": np.zeros(2000, np.float32)}

    def surveyed(size):
        server = Server(kind(workers=1, channel=budget(size)), model, 3)
        server.survey(1, extra_bits)
        refuse_unfit(server.method, server.link)
        return server

    with pytest.raises(spfl.SpflError) as refusal:
        surveyed(1)
    said = str(refusal.value)
    needed = int(re.search(r"(\d+) bytes", said)[1])
    assert "\n" not in said and ("spfl_plus, stc" in said) == (kind in FIXED)
    with pytest.raises(spfl.SpflError, match=f" {needed} bytes"):
        surveyed(needed - 1)
    server = surveyed(needed)
    record = play(server, Toy(lambda _: GRADIENTS, [1, 1, 1]), 1, model)
    sent = {(row["sign_bits"] + row["modulus_bits"]) / 8 for row in record.devices}
    unused = extra_bits / 8 * (kind in FIXED)  # These devices changed no uncoded array.
    assert sent == {needed - server.link.report_bytes - unused}
    assert record.estimate.any() and all(row["sign_received"] for row in record.devices)


def test_a_refusal_names_the_device_with_the_smallest_budget(tmp_path):
    with pytest.raises(spfl.SpflError, match="device 1's uplink_bytes=90"):
        replays(spfl.DDSStrategy, GRADIENTS, 1, channel=unlike(tmp_path, 9000, 90, ""))


def test_the_ceiling_exceeds_a_budget_only_when_told_to_and_says_so():
    with pytest.raises(spfl.SpflError, match=r"method\.over_budget=true"):
        replays(spfl.ErrorFreeStrategy, GRADIENTS, 1, channel=budget(100))
    ceiling, estimates = replays(
        spfl.ErrorFreeStrategy, GRADIENTS, 1, channel=budget(100), over_budget=True
    )
    assert (estimates == replays(spfl.ErrorFreeStrategy, GRADIENTS, 1)[1]).all()
    assert f"sends {spent(ceiling)[0]:,.0f} bytes" in ceiling.warnings()[0]


def test_a_users_method_is_held_to_the_budget_even_if_it_states_no_size():
    class Greedy(spfl.STCStrategy):
        def allocate(self, this_round):
            return spfl.Plan(np.full(3, 1 / 3), 8000, orders={"bytes": np.full(3, 1000)})

    with pytest.raises(spfl.SpflError, match="whose uplink budget is 500"):
        replays(Greedy, GRADIENTS, 1, channel=budget(500))


@pytest.mark.parametrize("channel", [{"name": "ideal"}, budget(5000)], ids=["ideal", "budget"])
@pytest.mark.parametrize("kind", SIZING + FIXED)
def test_a_lossless_plan_needs_no_reports_and_no_long_vector_goes_down(kind, channel):
    last = trained(kind, lambda _: GRADIENTS, 2000, [1, 2, 3], 2, channel=channel)[-1]
    blind = replace(last.record.planned.allocation.round, reports=None, weights=None)
    assert (last.strategy.allocate(blind).base_bits == last.plan.base_bits).all()
    assert np.size(last.strategy.reference(0)) <= 3


def test_radio_settings_change_nothing_and_say_so():
    radio = {"power_dbm": -200, "path_loss": "umi", "radius_m": 1e5, "csi_error": 0.5}
    plain, odd = (
        replays(spfl.RateAdaptiveStrategy, GRADIENTS, 2, channel=budget(200) | more)[1]
        for more in ({}, radio)
    )
    assert (plain == odd).all() and not spfl.Channel(**budget(200), downlink_bytes=9).idle()
    named = [line.split()[0] for line in spfl.Channel(**budget(200), **radio).idle()]
    assert sorted(named) == sorted(f"channel.{name}" for name in radio)
