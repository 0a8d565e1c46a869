"""The compiled quantizer must give NumPy's very bits, or a seed would give two models."""

import numpy as np
import pytest

from spfl.channel.streams import Key
from spfl.codecs.kernels import CompiledQuantizer
from spfl.codecs.quantizer import Quantizer


@pytest.mark.parametrize("bits", [1, 3, 8, 9, 16])
def test_packet_and_error_are_numpys(bits):
    rng = np.random.default_rng(bits)
    for trial in range(40):
        segments = rng.integers(1, 10 ** rng.integers(1, 5), rng.integers(1, 5)).tolist()
        moduli = np.abs(rng.standard_t(2, sum(segments))) * 10.0 ** rng.integers(-45, 15)
        moduli = (moduli * (rng.random(len(moduli)) < rng.choice([0, 0.5, 1]))).astype(np.float32)
        kinds = Quantizer, CompiledQuantizer
        plain, compiled = (k(bits, segments).pack(moduli, Key(trial).stream("")) for k in kinds)
        assert plain == compiled
