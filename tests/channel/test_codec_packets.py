"""What each codec reports, sends and refuses, on single vectors whose answers are known."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from spfl.channel.streams import Key
from spfl.codecs import lloyd_max, packets
from spfl.codecs.base import check_magnitudes
from spfl.codecs.packets import BadReply, pack_floats
from spfl.codecs.quantizer import Quantizer
from spfl.codecs.rotated import RotatedCodec
from spfl.codecs.rotation import Rotation, rotated_length
from spfl.codecs.sign_modulus import SignModulusCodec
from spfl.codecs.sign_only import SignCodec
from spfl.codecs.whole import WholeCodec

GRADIENT, KEY = np.random.default_rng(0).standard_normal(67).astype(np.float32), Key(3, 2, 1)
ENERGY = float(GRADIENT @ GRADIENT)
PLAIN, ROTATED = SignModulusCodec(67, 3, [30, 37]), RotatedCodec(67)
WHOLE = [WholeCodec(67, 3, [30, 37]), WholeCodec(67, 1, [], True), WholeCodec(67, 0, [], True)]
ORDER = {"alpha": 0.5, "signs": ROTATED.coordinates, "bits": 1}


def sent(codec, gradient=GRADIENT, order=ORDER):
    return codec.encode(codec.report(gradient, None, KEY)[0], order, KEY)


@pytest.mark.parametrize("codec", [PLAIN, ROTATED, SignCodec(67), *WHOLE], ids=str)
def test_a_codec_reports_what_it_promises_and_passes_its_own_check(codec):
    numbers = codec.report(GRADIENT, None, KEY)[1]
    assert tuple(numbers) == codec.reports and numbers["squared-norm"] == pytest.approx(ENERGY)
    assert not codec.keeps_state
    codec.check(*sent(codec), numbers)
    assert codec.decode(sent(codec)[0], None, ORDER, KEY).dtype == np.float32
    kept, diverged = codec.report(np.full(67, np.inf, np.float32), None, KEY)
    assert tuple(diverged) == codec.reports and diverged["squared-norm"] == np.inf and len(kept)


@pytest.mark.parametrize("seeded", [False, True])
def test_the_stand_in_for_moduli_has_the_gradients_norm_on_both_sides(seeded):
    codec = SignModulusCodec(67, 3, [67], seeded) if seeded else PLAIN
    shape = KEY.stream("compensation").standard_exponential(67, np.float32) ** seeded
    fill = shape * np.sqrt(ENERGY / (shape @ shape))
    assert codec.compensation(None, ENERGY, KEY) == pytest.approx(fill, rel=1e-5)
    for reference, used in ((None, fill), (2 * fill, 2 * fill)):
        numbers = codec.report(GRADIENT, reference, KEY)[1]
        assert numbers["compensation-squared-norm"] == pytest.approx(used @ used, rel=1e-5)
        assert numbers["overlap"] == pytest.approx(np.abs(GRADIENT) @ used, rel=1e-5)


def test_moduli_that_get_no_power_stay_at_home():
    base, refinement = sent(PLAIN, order={"alpha": 1.0})
    assert refinement == b"" and (PLAIN.decode(base, None, {}, KEY) == np.sign(GRADIENT)).all()


def test_every_method_gives_a_zero_the_same_sign():
    zeros = np.zeros(67, np.float32)
    assert sent(SignCodec(67), zeros)[0] == sent(PLAIN, zeros)[0]


@pytest.mark.parametrize(
    ("whole", "parts", "bits"),
    [(WHOLE[0], PLAIN, 3), (WHOLE[1], ROTATED, 1), (WHOLE[2], ROTATED, 0)],
)
def test_a_whole_packet_is_the_two_joined(whole, parts, bits):
    order = ORDER | {"bits": bits}
    base, refinement = sent(parts, order=order)
    assert sent(whole) == (base + refinement, b"")
    assert whole.packet_bits == 8 * len(base + refinement)
    apart = parts.decode(base, refinement or None, order, KEY)
    assert (whole.decode(base + refinement, None, {}, KEY) == apart).all()


@pytest.mark.parametrize(("value", "possible"), [(0, 1), (10.05, 1), (10.2, 0), (-1e-3, 0)])
def test_a_magnitude_lies_between_zero_and_the_norm(value, possible):
    """The norm is 10. The rotated moduli's scale may be twice that."""
    plain, filler = sent(PLAIN), b"\xff" * 40
    ranges = pack_floats([1, 2, 1, value]) + plain[1][16:]
    for codec, base, refinement in [
        (PLAIN, plain[0], ranges),
        (WHOLE[0], plain[0] + ranges, b""),
        (ROTATED, pack_floats(value) + filler, b""),
        (ROTATED, pack_floats(1) + filler, pack_floats(2 * value) + filler),
        (WHOLE[2], pack_floats(value) + filler[:9], b""),
    ]:
        if possible:
            codec.check(base, refinement, {"squared-norm": 100})
        else:
            with pytest.raises(BadReply, match="negative or beyond the reported norm"):
                codec.check(base, refinement, {"squared-norm": 100})


def test_a_norm_of_zero_allows_only_what_underflows():
    check_magnitudes(pack_floats(1e-24), 1, 0)
    for value, said in ((1e-12, "beyond"), (np.nan, "NaN"), (np.inf, "infinity")):
        with pytest.raises(BadReply, match=said):
            check_magnitudes(pack_floats(value), 1, 0)


@pytest.mark.parametrize(("factor", "left"), [(0.25, 0.75), (0, 1), (-1, 1), (3, 1)])
def test_the_memory_is_subtracted_only_if_that_leaves_less(factor, left):
    kept, numbers = ROTATED.report(GRADIENT, factor * GRADIENT, KEY)
    assert kept == pytest.approx(left * GRADIENT)
    assert numbers == pytest.approx(
        {"squared-norm": left**2 * ENERGY, "subtracted": 1.0 * (left < 1)}
    )


@pytest.mark.parametrize("bits", [0, 2])
def test_the_rotated_codec_ignores_scale_and_is_exact_along_the_gradient(bits):
    order = ORDER | {"bits": bits}

    def decoded(scale):
        base, refinement = sent(ROTATED, scale * GRADIENT, order)
        return ROTATED.decode(base, refinement or None, order, KEY)

    assert decoded(1) @ GRADIENT == pytest.approx(ENERGY, rel=1e-5)
    assert decoded(64) == pytest.approx(64 * decoded(1), rel=1e-5) and not decoded(0).any()


def test_without_the_rotation_signs_come_back_in_their_places():
    codec, order = RotatedCodec(67, rotation=False), {"signs": 24, "bits": 0}
    decoded = codec.decode(sent(codec, order=order)[0], None, order, KEY)
    part = GRADIENT * (decoded != 0)
    assert codec.coordinates == 67 < ROTATED.coordinates and np.count_nonzero(part) == 24
    assert decoded == pytest.approx(67 / 24 * np.sign(part) * (part @ part) / np.abs(part).sum())


def test_rounding_never_lifts_a_modulus_past_the_top_level():
    """At 16 bits, a float's last digit is a visible share of a step."""
    rng = np.random.default_rng(0)
    moduli = (rng.uniform(0.1, 1, (2000, 2)).cumsum(axis=1)).astype(np.float32).ravel()
    codes = Quantizer(16, [2] * 2000).quantize(moduli, rng)[1]
    assert codes[1::2].min() >= 2**16 - 2 and not codes[::2].any()


@pytest.mark.parametrize(("length", "passes"), [(65, 3), (4096, 3), (4097, 2)])
def test_the_rotation_is_signs_and_a_fourier_transform(length, passes):
    """A device and the server must agree on it, and saved runs rest on it."""
    shape = {65: (2, 18), 4096: (32, 64), 4097: (24, 90)}[length]
    vector, count = np.cos(np.arange(length), dtype=np.float32), 2 * shape[0] * shape[1]
    expected, raw = np.pad(vector, (0, count - length)), KEY.stream("x").bit_generator
    for _ in range(passes):
        flips = np.unpackbits(raw.random_raw(-(-count // 64)).view(np.uint8))[:count]
        grid = (expected * (1 - 2.0 * flips)).view(complex).reshape(shape)
        expected = np.fft.fft2(grid, norm="ortho").ravel().view(float)
    assert np.abs(Rotation(length, KEY.stream("x")).forward(vector) - expected).max() < 1e-4


def test_padding_is_slight():
    lengths = (1, 63, 64, 62_006, 11_173_962)
    assert [rotated_length(n) for n in lengths] == [1, 63, 64, 62_208, 11_197_440]


@pytest.mark.parametrize("bits", [0, 1, 3])
def test_each_level_is_the_mean_of_the_moduli_nearest_to_it(bits):
    levels = lloyd_max.levels(bits)
    moduli = norm.ppf(0.5 + (np.arange(20_000) + 0.5) / 40_000)
    codes = lloyd_max.nearest(3 * moduli, bits, 3)
    assert (codes == np.abs(moduli[:, None] - levels).argmin(axis=1)).all()
    assert (codes == lloyd_max.nearest(moduli, bits)).all()
    assert levels == pytest.approx([moduli[codes == c].mean() for c in range(2**bits)], abs=3e-3)


def test_many_levels_reach_the_distortion_of_panter_and_dite():
    """(π√3 / 2) / N² for N levels. With so many, Lloyd's iteration needs a good start."""
    excess = lloyd_max.inflation(7, np.array(1), True) - 1
    assert excess == pytest.approx(np.pi * np.sqrt(3) / 2 / 256**2, rel=0.02)


def test_the_sampled_inflation_is_the_same_in_every_process():
    assert lloyd_max._short_inflation.__wrapped__(0) == lloyd_max._short_inflation(0)


def test_the_inflation_of_signs_has_closed_forms():
    """It is E[m·‖z‖² / ‖z‖₁²]: 1 for one sign, a mean over an angle for two, and π/2 in the end."""
    two = quad(lambda angle: 2 / (1 + np.sin(2 * angle)), 0, np.pi / 2)[0] / (np.pi / 2)
    counts = np.array([1, 2, 10**6])
    assert RotatedCodec(8).inflation(counts, 0) * counts / 8 == pytest.approx(
        [1, two, np.pi / 2], rel=2e-3
    )
    long = RotatedCodec(1024).inflation(counts, 0) * counts / 1024
    assert long == pytest.approx([np.pi / 2] * 3)


@pytest.mark.parametrize("count", [3, 7, 24])
def test_the_inflation_of_short_vectors_with_moduli(count):
    moduli = np.abs(np.random.default_rng(1).standard_normal((20_000, count)))
    moduli *= np.sqrt(count) / np.linalg.norm(moduli, axis=1, keepdims=True)
    coded = np.where(moduli > 0.9816, 1.510, 0.4528)  # Max's table for four levels
    decoded = coded * count / (coded * moduli).sum(axis=1, keepdims=True)
    drawn = (decoded**2).mean()
    assert lloyd_max.inflation(1, np.array(count), False) == pytest.approx(drawn, abs=2e-3)


def test_signs_are_packed_from_the_top_bit():
    assert packets.unpack_signs(b"\xa0\xff", 4).tolist() == [-1, 1, -1, 1]
