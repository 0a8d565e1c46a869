"""The allocators' quality and speed, on seeded problems."""

import time

import numpy as np
from problems import exhaustive, objective, problem, random_case, size

from spfl.strategy.allocation import allocator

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
