from dataclasses import dataclass
from typing import Any
@dataclass
class Fit:
    coef: Any; intercept: Any; converged: Any; n_iter: Any; optimality: Any; theta: Any
def result_of(setup, family, solution, notes):
    return Fit(*setup.layouts[0].split(solution.point.theta), solution.converged[...,0], solution.n_iter[...,0], solution.optimality[...,0], solution.point.theta)
