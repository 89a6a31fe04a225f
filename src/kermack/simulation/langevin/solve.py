"""`langevin`: each flow has noise of its own, with variance equal to its rate.

Gillespie (2000), "The chemical Langevin equation".
"""

from kermack.simulation.request import Request, Solution
from kermack.simulation.sde.solve import solve_diffusion


def solve_langevin(request: Request, *, dt: float | None = None) -> Solution:
    return solve_diffusion(request, dt, demographic=True)
