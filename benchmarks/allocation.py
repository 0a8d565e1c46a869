"""The allocators' quality and speed, on seeded problems."""

import time

import numpy as np
from problems import exhaustive, objective, problem, random_case, size

from spfl import Channel
from spfl.codecs.rotated import RotatedCodec
from spfl.strategy.allocation import allocator
from spfl.strategy.allocation.least_error import LeastError

CASES = 30


def timed(name, case, repeats=2):
    """The answer and the best time. The first try also compiles sca's program."""
    times = []
    for _ in range(repeats):
        fresh, solve = problem(case), allocator(name)
        started = time.perf_counter()
        answer = solve(fresh, None)
        times.append(time.perf_counter() - started)
    return answer, min(times)


def compare():
    names = "dual", "sca", "barrier", "uniform"
    excess, seconds = np.zeros((2, CASES, len(names)))
    for seed in range(CASES):
        case = random_case(seed, 20)
        answers, seconds[seed] = zip(*(timed(name, case) for name in names), strict=True)
        values = np.array([objective(case, answer.alpha, answer.beta) for answer in answers])
        best = min(exhaustive(case, 1000), values.min())
        excess[seed] = (values - best) / max(abs(best), size(case))
    print(
        "allocator  median excess  worst excess  within 0.001  mean ms  times dual (mean, median)"
    )
    for k, name in enumerate(names):
        print(
            f"{name:9}  {np.median(excess[:, k]):13.1e}  {excess[:, k].max():12.1e}  "
            f"{(excess[:, k] <= 1e-3).sum():9}/{CASES}  {1e3 * seconds[:, k].mean():7.2f}  "
            f"{seconds[:, k].sum() / seconds[:, 0].sum():.1f}, "
            f"{np.median(seconds[:, k] / seconds[:, 0]):.1f}"
        )


def scaling():
    seconds = np.zeros(2)
    for seed in range(4):
        seconds += [timed("dual", random_case(seed, k, -35))[1] for k in (1000, 10_000)]
    print(f"10,000 against 1,000: {seconds[1] / seconds[0]:.1f} ({seconds / 4} s); target 12")


def least_error():
    """SP-FL+'s predicted error, against even shares with the best number of signs and no moduli."""
    devices, codec = np.arange(20), RotatedCodec(62_006)
    for gain_db in (-25, -35, -45, -50):
        ratios = []
        for seed in range(3):
            link, errors = Channel(reference_gain_db=gain_db).link(20, seed), []
            importance = np.random.default_rng(seed).lognormal(size=20)
            for bits, even in ((3, False), (0, True)):
                choices = LeastError.tabulate(link, codec, 0, bits, True)
                plan = choices.plan(devices, importance, even)
                errors.append(importance @ choices.relative_error(link, plan))
            ratios.append(errors[0] / errors[1])
        print(f"{gain_db} dB: {np.mean(ratios):.3f} of the even split's error")
