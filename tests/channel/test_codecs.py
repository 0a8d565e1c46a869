from itertools import product

import numpy as np
import pytest
from toy import distance

from spfl.channel.streams import Key
from spfl.codecs import lloyd_max, packets
from spfl.codecs.quantizer import Quantizer
from spfl.codecs.rotated import RotatedCodec
from spfl.codecs.rotation import Rotation
from spfl.codecs.sign_modulus import SignModulusCodec


@pytest.mark.parametrize("bits", range(1, 17))
def test_packets_survive_a_round_trip_at_the_charged_size(bits):
    rng = np.random.default_rng(bits)
    for length in [*range(1, 20), *rng.integers(20, 3000, 5).tolist()]:
        codes = rng.integers(2**bits, size=length).astype(packets.code_type(bits))
        assert (packets.unpack_codes(packets.pack_codes(codes, bits), length, bits) == codes).all()

        gradient = rng.standard_normal(length).astype(np.float32)
        codec = SignModulusCodec(
            length, bits, [n for n in (length // 3, length - length // 3) if n]
        )
        first, second = codec.encode(
            codec.report(gradient, None, Key(0))[0], {"alpha": 0.5}, Key(0)
        )
        assert (8 * len(first), 8 * len(second)) == (codec.sign_bits, codec.modulus_bits)
        assert codec.modulus_bits - 64 * len(codec.segments) - length * bits in range(8)
        step = np.ptp(np.abs(gradient)) / (2**bits - 1)
        assert np.abs(codec.decode(first, second, {}, Key(0)) - gradient).max() <= step + 1e-6


@pytest.mark.parametrize("bits", [1, 3, 10])
def test_the_quantizer_has_no_bias_and_the_error_that_it_reports(bits):
    rng = np.random.default_rng(0)
    moduli = (np.abs(rng.standard_normal(300)) * np.repeat([1, 0.1], 150)).astype(np.float32)
    quantizer = Quantizer(bits, [150, 150])
    draws = [quantizer.quantize(moduli, rng) for _ in range(2000)]
    restored = np.array([quantizer.restore(ranges, codes) for ranges, codes, _ in draws], float)
    assert distance(restored, moduli) < 1.5
    assert ((restored - moduli) ** 2).sum(axis=1).mean() == pytest.approx(draws[0][2], rel=0.02)


@pytest.mark.parametrize("value", [0.0, 2.5, 1e-40])
def test_equal_moduli_are_kept_exactly(value):
    moduli, quantizer = np.full(9, value, np.float32), Quantizer(3, [9])
    ranges, codes, error = quantizer.quantize(moduli, np.random.default_rng(0))
    assert (quantizer.restore(ranges, codes) == moduli).all() and error == 0


def test_zeros_get_fresh_random_signs_on_each_device():
    zeros = np.zeros(4000, np.float32)
    a, b = (
        packets.unpack_signs(packets.pack_signs(zeros, Key(0, 1, k).stream("x")), 4000)
        for k in (0, 1)
    )
    assert abs(a.mean()) < 0.06 and abs((a * b).mean()) < 0.06


@pytest.mark.parametrize("length", [1, 10, 64, 65, 1001, 5000, 62_006])
def test_the_rotation_is_orthogonal(length):
    vector = np.random.default_rng(0).standard_normal(length).astype(np.float32)
    rotation = Rotation(length, np.random.default_rng(1))
    rotated = rotation.forward(vector)
    assert np.linalg.norm(rotated) == pytest.approx(np.linalg.norm(vector), rel=1e-4)
    assert rotation.inverse(rotated) == pytest.approx(vector, abs=1e-4)


def test_the_levels_are_those_that_max_published():
    assert lloyd_max.levels(0) == pytest.approx([np.sqrt(2 / np.pi)])
    assert lloyd_max.levels(2) == pytest.approx([0.2451, 0.7560, 1.344, 2.152], abs=1e-3)


# The shortest vectors get a uniform rotation, so their shape cannot matter.
@pytest.mark.parametrize(
    ("length", "shape"), [(10, "heavy"), *product([300, 6000], ["gaussian", "heavy", "one-hot"])]
)
@pytest.mark.parametrize(("share", "bits"), [(0.3, 0), (1, 0), (1, 3)])
def test_the_rotated_codec_has_no_bias_and_the_predicted_error(length, shape, share, bits):
    rng, codec = np.random.default_rng(2), RotatedCodec(length)
    vector = {
        "gaussian": rng.standard_normal(length),
        "heavy": rng.standard_cauchy(length),
        "one-hot": np.eye(1, length)[0],
    }[shape].astype(np.float32)
    order = {"signs": round(share * codec.coordinates), "bits": bits}
    decoded = []
    for n in range({10: 3000, 300: 500, 6000: 150}[length]):
        first, second = codec.encode(vector, order, Key(0, n))
        decoded.append(codec.decode(first, second or None, order, Key(0, n)))
    assert 8 * len(first) == codec.sign_bits(order["signs"])
    assert 8 * len(second) == codec.modulus_bits(order["signs"], bits)
    decoded = np.array(decoded, float)
    assert distance(decoded, vector) < (3 if length == 10 else 1.3)
    error = ((decoded - vector) ** 2).sum(axis=1).mean() / (vector.astype(float) ** 2).sum()
    assert error == pytest.approx(codec.inflation(np.array(order["signs"]), bits) - 1, rel=0.05)
