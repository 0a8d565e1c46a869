"""The devices' copy of the model, its shared basis, and the exact arithmetic under both."""

import os
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from spfl.codecs import exact, shared_basis
from spfl.codecs.model_copy import LEAST_PACKET, Copy, caught_up
from spfl.protocol.messages import News

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def walk(rounds, seed=0):
    """Models that drift along few directions, with a half-precision array and two uncoded ones."""
    rng = np.random.default_rng(seed)
    left, right = rng.integers(-9, 9, (70, 3)), rng.integers(-9, 9, (3, 60))
    model = {"w": np.zeros((70, 60), "f4"), "k": np.zeros((4, 3, 3, 3), "f4")}
    model |= {"half": np.zeros(5, "f2"), "count": np.array(2**60), "mask": np.full(2, -np.inf)}
    for _ in range(rounds):
        yield model
        model = model | {n: model[n] + rng.random(model[n].shape, "f4") for n in ("k", "half")}
        step = left @ (rng.integers(-9, 9, (3, 1)) * right) / 64
        model |= {"w": model["w"] + step.astype("f4"), "count": model["count"] + 1}
        model["half"] = model["half"].astype("f2")


def followed(rounds, size):
    first, *later = walk(rounds)
    copies, packets = [Copy.of(first, [3, 4])], []
    for model in later:
        packets.append(copies[-1].packet_towards(model, size))
        copies.append(copies[-1].after(packets[-1]))
    return copies, packets, later[-1]


@pytest.mark.parametrize("inner", [1, 48, 5000])
def test_a_product_is_close_and_does_not_depend_on_the_order_of_its_sums(inner):
    rng = np.random.default_rng(inner)
    a, b = 1e-9 * rng.standard_normal((7, inner)), 1e5 * rng.random((inner, 4))
    order = rng.permutation(inner)
    assert exact.product(a, b).tobytes() == exact.product(a[:, order], b[order]).tobytes()
    assert exact.product(a, b) == pytest.approx(a @ b, abs=1e-4 * np.abs(a @ b).max())


def test_a_sum_is_taken_in_order():
    values, expected = np.random.default_rng(0).standard_cauchy(999), 0.0
    for value in values:
        expected = float(Fraction(expected) + Fraction(value))
    assert exact.total(values) == expected


def test_the_reflections_are_those_of_a_qr_factorisation():
    rows = np.random.default_rng(0).standard_normal((5, 9))
    reflections, lengths = exact.householder(rows)
    q = np.linalg.multi_dot([np.eye(9) - np.outer(y, y) for y in reflections])
    theirs = np.linalg.qr(rows.T)
    assert np.abs(q[:, :5]) == pytest.approx(np.abs(theirs.Q))
    assert lengths == pytest.approx(np.abs(np.diag(theirs.R)))


def test_the_shared_basis_is_orthogonal_and_finds_the_principal_axes():
    rng, shapes = np.random.default_rng(0), ((20, 90),)
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for n in (20, 90))
    spread = np.outer(0.6 ** np.arange(20), 0.8 ** np.arange(90))
    draws = (left @ (spread * rng.standard_normal((500, 20, 90))) @ right.T).reshape(500, -1)
    packed = moments = shared_basis.unlearnt(shapes)
    for number, draw in enumerate(draws[:200].astype("f4"), 1):
        basis = shared_basis.read(shapes, packed.tobytes())
        moments = shared_basis.observed(shapes, moments, basis.unranked(basis.forward(draw)))
        if number % 8 == 0:
            packed, moments = shared_basis.renewed(shapes, basis, moments)
    assert basis.inverse(basis.forward(draw)) == pytest.approx(draw, abs=1e-4)
    gathered = np.mean([basis.forward(v) ** 2 for v in draws[200:].astype("f4")], axis=0).cumsum()
    best = np.sort(spread.ravel() ** 2)[::-1].cumsum()
    for count in (10, 50):
        assert gathered[count] / gathered[-1] == pytest.approx(best[count] / best[-1], abs=0.06)


@pytest.mark.parametrize("size", [LEAST_PACKET + 16, 300, 17_000, 20_000])
def test_a_packet_keeps_to_its_size_and_the_copy_comes_to_a_model_that_stands_still(size):
    copies, packets, model = followed(12, size)
    copy, errors = copies[-1], []
    assert max(map(len, packets)) <= size and copy.model["count"] == 2**60 + 11
    assert {n: a.dtype for n, a in copy.model.items()} == {n: a.dtype for n, a in model.items()}
    for _ in range(20):
        errors.append(
            np.linalg.norm(np.concatenate([copy.model[n] - model[n] for n in "wk"], None))
        )
        copy = copy.after(copy.packet_towards(model, size))
    if size > sum(array.nbytes for array in model.values()):
        assert not any(errors)
    elif size > 10_000:
        assert errors[-1] < 1e-4
    else:
        assert (np.diff(errors) < 0).all()


def test_a_learnt_basis_lets_a_short_packet_keep_up():
    copies, _, model = followed(60, 300)
    assert np.linalg.norm(copies[-1].model["w"] - model["w"]) < 0.05 * np.linalg.norm(model["w"])


def test_an_array_without_negative_values_gets_none_in_the_copy():
    rng = np.random.default_rng(0)
    copy = Copy.of({"variance": np.ones((30, 30), "f4")}, [])
    for _ in range(20):
        wanted = {"variance": rng.random((30, 30), "f4") ** 8}
        copy = copy.after(copy.packet_towards(wanted, 300))
        assert copy.model["variance"].min() >= 0


def test_a_copy_catches_up_from_any_packet_and_a_wrong_bit_anywhere_is_caught():
    copies, packets, _ = followed(12, 300)
    news, right = News(None, 3, packets[3:], copies[-1].checksum()), copies[-1].packed()
    assert all(caught_up(Copy.read(c.packed()), news).packed() == right for c in copies[3:])
    assert caught_up(copies[2], news) is caught_up(None, news) is None

    def nudged(array):
        array = array.copy()
        array.flat[0] = np.nextafter(array.flat[0], np.inf)
        return array

    last = copies[-1]
    wrong = [last._replace(**{n: nudged(getattr(last, n))}) for n in ("basis", "moments")]
    wrong.append(last._replace(model=last.model | {"w": nudged(last.model["w"])}))
    assert [caught_up(copy, news) for copy in wrong] == [None] * 3


ELSEWHERE = """
import sys, numpy as np, torch
from spfl.codecs.model_copy import Copy
from spfl.protocol import wire
torch.set_flush_denormal(True)
start, packets = wire.unpack(sys.stdin.buffer.read())
copy = Copy.read(start)
for packet in packets:
    copy = copy.after(packet)
a = np.random.default_rng(0).random((99, 999), "f4")
print(copy.checksum(), hash(tuple((a @ a.T).ravel().tolist())))
"""


def test_a_processor_that_rounds_otherwise_comes_to_the_same_copy():
    """OpenBLAS is held to its oldest kernels, and NumPy to none of its faster ones."""
    from numpy._core._multiarray_umath import __cpu_dispatch__

    from spfl.protocol import wire

    copies, packets, _ = followed(30, 400)
    old = {"OPENBLAS_CORETYPE": "Prescott", "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    given = wire.pack((copies[0].packed(), packets))
    said = subprocess.check_output(
        [sys.executable, "-c", ELSEWHERE], input=given, env=os.environ | old
    )
    checksum, rounding = map(int, said.split())
    assert checksum == copies[-1].checksum()
    a = np.random.default_rng(0).random((99, 999), "f4")
    if rounding == hash(tuple((a @ a.T).ravel().tolist())):
        pytest.skip("This machine's BLAS has only one way to round.")


def test_a_difference_below_32_bits_does_not_send_the_whole_model():
    model = {"w": np.random.default_rng(0).standard_normal((30, 40)), "count": np.array(1)}
    rounded = {"w": model["w"].astype("f4").astype("f8"), "count": np.array(2)}
    packet = (copy := Copy.of(model, [1])).packet_towards(rounded, 200)
    assert len(packet) <= 200 and copy.after(packet).model["count"] == 2
