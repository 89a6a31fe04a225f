"""Robertson's stiff problem beside pydiffsol."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from timing import Absent, Row, best_in_turn, require_agreement

import kermack

ROBERTSON = """
compartments A = 1, B, C
parameters k = 0.04
A -> B @ k * A
B -> A @ 1e4 * B * C
B -> C @ 3e7 * B^2
"""
IN_DIFFSL = """
in_i { k = 0.04 }
u_i { A = 1, B = 0, C = 0 }
F_i { -k * A + 1e4 * B * C, k * A - 1e4 * B * C - 3e7 * B * B, 3e7 * B * B }
"""
TIMES, RATES, RTOL, ATOL = np.geomspace(0.01, 1e5, 50), np.linspace(0.02, 0.08, 200), 1e-8, 1e-12


def _by_pydiffsol() -> Callable[[], Any]:
    import pydiffsol

    ode = pydiffsol.Ode(IN_DIFFSL, matrix_type=pydiffsol.nalgebra_dense)
    ode.rtol, ode.atol = RTOL, ATOL
    return lambda: [ode.solve_dense(np.array([k]), TIMES).ys for k in RATES][-1]


def stiff() -> Iterator[Row | Absent]:
    try:
        peer = _by_pydiffsol()
    except ImportError as error:
        yield Absent("stiff", "pydiffsol", str(error))
        return

    def slope(_: float, y: np.ndarray) -> list[float]:
        flows = RATES[-1] * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-flows[0], flows[0] - flows[1], flows[1]]

    model, options = kermack.parse(ROBERTSON), {"rtol": RTOL, "atol": ATOL}
    models = [model.with_values(k=k) for k in RATES]
    works = {
        "pydiffsol": peer,
        "sweep": lambda: (
            kermack.sweep(model, {"k": RATES}, TIMES, threads=1, **options).isel(k=-1).to_array()
        ),
        "one solve": lambda: [kermack.simulate(x, TIMES, **options) for x in models][-1].to_array(),
    }
    exact = solve_ivp(slope, (0, TIMES[-1]), [1, 0, 0], "Radau", TIMES, rtol=1e-12, atol=1e-18).y
    found = {
        x: (1e3 * y / len(RATES), abs(np.asarray(z) / exact - 1).max())
        for x, (y, z) in best_in_turn(works, seconds=0.7).items()
    }
    theirs, their_error = found.pop("pydiffsol")
    for name, (ours, error) in found.items():
        require_agreement(f"the relative error of the stiff {name}", max(error, their_error), 0, 1e-4)
        yield Row(
            f"stiff {name} (error {error:.0e})",
            "ms a solve",
            ours,
            f"pydiffsol (error {their_error:.0e})",
            theirs,
        )
