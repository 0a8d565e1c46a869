"""`spfl allocate`: read an allocation problem, and answer it."""

import json
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from spfl.channel.cell import Cell
from spfl.channel.link import Link
from spfl.conf.fields import Group
from spfl.conf.schema import Allocator, Channel
from spfl.errors import SettingError, suggest
from spfl.limits import MAX_DEVICES
from spfl.readers.text import plain_name, read_text
from spfl.strategy.allocation import allocator
from spfl.strategy.allocation.problem import Problem

_RADIO = (
    "bandwidth_hz",
    "deadline_s",
    "noise_dbm_per_hz",
    "path_loss_exponent",
    "reference_gain_db",
)
_FADING = ("distribution", "rician_k", "nakagami_m", "shadowing_db")
_ENERGY = Field(ge=0, le=1e100)


class _Device(Group):
    distance_m: float = Field(ge=1e-3, le=1e9)
    power_dbm: float = Field(ge=-300, le=300)
    gradient_energy: float = _ENERGY
    compensation_energy: float = _ENERGY
    overlap: float = _ENERGY
    quantization_error: float = _ENERGY

    @model_validator(mode="after")
    def _possible(self) -> Self:
        # Files hold rounded numbers, so Cauchy and Schwarz get a little slack.
        if self.overlap > 1.01 * math.sqrt(self.gradient_energy * self.compensation_energy):
            raise ValueError("overlap exceeds √(gradient_energy × compensation_energy)")
        return self


class _Packets(Group):
    sign_bits: int = Field(ge=1, le=10**12)
    modulus_bits: int = Field(ge=1, le=10**12)
    sign_retransmissions: int = Field(0, ge=0, le=100)
    smoothness: float = Field(1.0, gt=0, le=1e6)


def read_problem(path: str) -> Problem:
    """The problem in a JSON file."""
    text = read_text(path, "problem file")
    try:
        return problem_from(json.loads(text, object_pairs_hook=_plain_keys))
    except json.JSONDecodeError as error:
        reason = f"it is not JSON: {error.msg} at line {error.lineno}, column {error.colno}."
    except (ValueError, RecursionError) as error:
        reason = str(error)
    raise SettingError(f"Problem file {path}: {reason}")


def _plain_keys(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for key, value in pairs:
        if plain_name(key) in plain:
            raise SettingError(f"{key} is given twice.")
        plain[plain_name(key)] = value
    return plain


def problem_from(fields: Any) -> Problem:
    """The problem in a dictionary of the file's format."""
    if not isinstance(fields, Mapping):
        raise SettingError("it must be one object, with the radio's fields and `devices`.")
    known = (*_RADIO, *_FADING, *_Packets.model_fields, "devices")
    for name in fields:
        if name not in known:
            raise SettingError(f"{name} is not a field.{suggest(name, known)}")
    for name in (*_RADIO, "devices"):
        if name not in fields:
            raise SettingError(f"{name} is missing.")
    radio = Channel.checked({n: v for n, v in fields.items() if n in _RADIO + _FADING})
    sizes = _Packets.checked({n: v for n, v in fields.items() if n in _Packets.model_fields})
    listed = fields["devices"]
    if not isinstance(listed, list) or not 1 <= len(listed) <= MAX_DEVICES:
        raise SettingError(f"devices must be a list of 1 to {MAX_DEVICES:,} devices.")
    devices = [_Device.checked(device, f"devices[{k}].") for k, device in enumerate(listed)]
    columns = {
        n: np.array([getattr(device, n) for device in devices]) for n in _Device.model_fields
    }
    cell = Cell(columns.pop("distance_m"), columns.pop("power_dbm"))
    link = Link(cell, fading=radio.law(), **{name: getattr(radio, name) for name in _RADIO})
    return Problem(
        link,
        sizes.sign_bits,
        sizes.modulus_bits,
        smoothness=sizes.smoothness,
        retransmissions=sizes.sign_retransmissions,
        **columns,
    )


def solve(problem: Problem, name: str) -> dict[str, Any]:
    """Solve a problem with the named allocator. An objective too large for a float is None."""
    names = get_args(Allocator.model_fields["name"].annotation)
    if name not in names:
        raise SettingError(
            f"The allocator {name} is not one of {', '.join(names)}.{suggest(name, names)}"
        )
    solver = allocator(name)
    started = time.perf_counter()
    found = solver(problem, None)
    seconds = time.perf_counter() - started
    q, p = problem.link.success(problem.plan(found.alpha, found.beta))
    arrays = {"alpha": found.alpha, "beta": found.beta, "q": q, "p": p}
    values = {
        "objective": problem.objective(found.alpha, found.beta),
        "lower_bound": found.lower_bound,
    }
    return {
        "allocator": name,
        **{key: array.tolist() for key, array in arrays.items()},
        **{key: v if v is not None and math.isfinite(v) else None for key, v in values.items()},
        "solver_failures": found.solver_failures,
        "seconds": seconds,
    }
