"""The right side of the paper's Theorem 1."""

from spfl.channel.plan import Plan
from spfl.strategy.allocation.problem import Problem


def one_step_bound(
    problem: Problem, plan: Plan, step: float, mean_energy: float, spread: float
) -> float:
    """A bound on E[F(w − η·ĝ)] − F(w), if F is L-smooth with Lη = `problem.smoothness`.

    `step` is η, `mean_energy` is ‖g‖² of the true mean gradient, and `spread` is the weighted
    mean of ε² = ‖g_k − g‖². The problem's energies carry the devices' weights, times K.
    """
    fixed = problem.compensation_energy / 2 + problem.gradient_energy - 2 * problem.overlap
    allocated = problem.objective(plan.alpha, plan.beta) / (2 * len(problem))
    return step * (-mean_energy / 2 + spread + float(fixed.mean()) + allocated)
