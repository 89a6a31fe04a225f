"""The reference problems of optimal control, beside direct multiple shooting by CasADi and IPOPT."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from scipy import integrate
from timing import Row, best_in_turn, best_of, require_agreement

import kermack
from kermack.native.adjoint.operation import code_of
from kermack.native.llvm.compiler import compile_kernel

INPUTS = Path(__file__).parents[1] / "tests/control/inputs"
#: The share of its limit by which a constraint may be broken, at any time.
SLACK = 1e-4
#: The reference optima cannot tell smaller errors apart.
FINEST = 1e-5
#: The numbers of steps that the peer may take, each about a tenth more than the last.
STEPS = np.unique(np.geomspace(4, 2000, 66).round().astype(int)).tolist()
IPOPT = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}


@dataclass(frozen=True)
class Problem:
    """Its formulas take numbers and symbols alike. An integral is one more state."""

    optimum: float
    tolerance: float
    end: float
    start: Callable[[Any], list[Any]]
    slope: Callable[[Any, Any], list[Any]]
    #: Of the final state.
    objective: Callable[[Any], Any]
    #: The upper bounds of the control and of each choice. The lower ones are 0.
    most: float = 0.0
    choices: Sequence[float] = ()
    #: A state with its limit at all times; and the share of a budget, from the final state and the choices.
    ceiling: tuple[int, float] | None = None
    spent: Callable[[Any, Any], Any] = lambda state, chosen: 0


def _vaccination(state: Any, u: Any) -> list[Any]:
    s, e, i, r, _ = state
    infection, births = 1e-4 * s * i, 0.525 * (s + e + i + r)
    return [
        births - 0.5 * s - infection - u * s,
        infection - e,
        0.5 * e - 0.8 * i,
        0.1 * i - 0.5 * r + u * s,
        0.1 * i + u**2,
    ]


def _sir(state: Any, u: Any) -> list[Any]:
    s, i, _ = state
    infection = 0.3 * (1 - u) * s * i
    return [-infection, infection - 0.1 * i, u]


def _two_groups(state: Any, _: Any) -> list[Any]:
    """In shares of each group, which suits IPOPT better than people. Deaths are in thousands."""
    s, z, i, j, _ = state
    young, old = 0.05 * s * (10 * i + 1.5 * j), 0.05 * z * (3.5 * i + 4 * j)
    return [-young, -old, young - 0.25 * i, old - 0.25 * j, 0.25 * (0.0005 * 700 * i + 0.02 * 300 * j)]


PROBLEMS = {
    "vaccination": Problem(
        13.39673, 2e-4, 20, lambda _: [1000, 100, 50, 15, 0], _vaccination, lambda x: x[4], 0.9
    ),
    "capacity": Problem(
        20.07961, 1e-3, 300, lambda _: [0.999, 0.001, 0], _sir, lambda x: x[2], 1, ceiling=(1, 0.1)
    ),
    "budget": Problem(
        0.871709,
        2e-4,
        400,
        lambda _: [0.999, 0.001, 0],
        _sir,
        lambda x: 1 - x[0],
        0.5,
        spent=lambda x, _: x[2] / 10,
    ),
    "doses": Problem(
        1296.37,
        2e-4,
        365,
        lambda p: [1 - 1 / 7000 - p[0], 1 - 1 / 3000 - p[1], 1 / 7000, 1 / 3000, 0],
        _two_groups,
        lambda x: 1000 * x[4],
        choices=(1, 1),
        spent=lambda _, p: 3.5 * p[0] + 1.5 * p[1],
    ),
}


def shoot(problem: Problem, steps: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The objective, the control in each step and the choices. It starts from a run of the baseline."""
    first = problem.start(np.zeros(len(problem.choices)))
    x, u, h = casadi.SX.sym("x", len(first)), casadi.SX.sym("u"), problem.end / steps

    def slope(state: casadi.SX) -> casadi.SX:
        return casadi.vertcat(*problem.slope(casadi.vertsplit(state), u))

    k1 = slope(x)
    k2 = slope(x + h / 2 * k1)
    k3 = slope(x + h / 2 * k2)
    step = casadi.Function(
        "step", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))], {"cse": True}
    )
    states, chosen = casadi.SX.sym("x", len(first), steps), casadi.SX.sym("p", len(problem.choices))
    controls = casadi.SX.sym("u", 1, steps if problem.most else 0)
    before = casadi.horzcat(casadi.vertcat(*problem.start(chosen)), states[:, :-1])
    gaps = casadi.vec(step.map(steps)(before, controls if problem.most else 0) - states)
    programme = {
        "x": casadi.veccat(chosen, controls, states),
        "f": problem.objective(states[:, -1]),
        "g": casadi.vertcat(gaps, problem.spent(states[:, -1], chosen)),
    }
    highest, decided = np.full((steps, len(first)), np.inf), chosen.numel() + controls.numel()
    if problem.ceiling:
        highest[:, problem.ceiling[0]] = problem.ceiling[1]
    solver = casadi.nlpsol("solver", "ipopt", programme, IPOPT)
    found = solver(
        x0=np.append(np.zeros(decided), step.mapaccum(steps)(first, 0).full().T),
        lbx=np.append(np.zeros(decided), np.full(highest.size, -np.inf)),
        ubx=np.concatenate([problem.choices, np.full(controls.numel(), problem.most), highest.ravel()]),
        lbg=np.append(np.zeros(gaps.numel()), -np.inf),
        ubg=np.append(np.zeros(gaps.numel()), 1),
    )
    choices, levels, _ = np.split(found["x"].full().ravel(), [chosen.numel(), decided])
    return float(found["f"]) if solver.stats()["success"] else np.inf, levels, choices


def errors(
    problem: Problem, claimed: float, edges: Sequence[float], levels: Sequence[float], chosen: Sequence[float]
) -> tuple[float, float]:
    """By SciPy's run of a plan: the objective's error, as claimed or as run, and the excess over a limit."""
    state, excess = problem.start(chosen), 0.0
    for span, u in zip(itertools.pairwise(edges), levels, strict=True):
        run = integrate.solve_ivp(
            lambda _, y, u=u: problem.slope(y, u),
            span,
            state,
            "DOP853",
            np.linspace(*span, 40),
            rtol=1e-11,
            atol=1e-14,
        ).y
        state = run[:, -1]
        if problem.ceiling:
            excess = max(excess, run[problem.ceiling[0]].max() / problem.ceiling[1] - 1)
    error = max(abs(x / problem.optimum - 1) for x in (claimed, problem.objective(state)))
    return error, max(excess, problem.spent(state, chosen) - 1)


def _fewest_steps(problem: Problem, wanted: float) -> tuple[int, float]:
    """With the peer's error there."""
    for steps in STEPS:
        claimed, levels, chosen = shoot(problem, steps)
        if not abs(claimed / problem.optimum - 1) <= wanted:
            continue
        levels = levels if problem.most else [0.0]
        error, excess = errors(problem, claimed, np.linspace(0, problem.end, len(levels) + 1), levels, chosen)
        if error <= wanted and excess <= SLACK:
            return steps, error
    raise SystemExit(f"CasADi does not reach {problem.optimum} with {STEPS[-1]} steps")


def _afresh(text: str) -> kermack.Plan:
    code_of.cache_clear()
    compile_kernel.cache_clear()
    return kermack.optimize(kermack.parse(text), progress=False)


def control() -> Iterator[Row]:
    for name, problem in PROBLEMS.items():
        ours = functools.partial(_afresh, (INPUTS / f"{name}.epi").read_text(encoding="utf-8"))
        plan = ours()
        changes = plan.to_dict()["controls"].get("u", {"time": [0], "value": [0]})
        shares = [x / y for x, y in zip(plan.values.values(), (700_000, 300_000), strict=False)]
        error, excess = errors(
            problem, plan.objective, [*changes["time"], problem.end], changes["value"], shares
        )
        require_agreement(f"the error in {name}", error, 0, problem.tolerance)
        require_agreement(f"the excess in {name}", excess, 0, SLACK)
        steps, other = _fewest_steps(problem, max(error, FINEST))
        works = {"ours": ours, "peer": functools.partial(shoot, problem, steps)}
        (own, _), (theirs, _) = best_in_turn(works, seconds=3).values()
        peer = f"CasADi ({steps} steps, error {other:.0e})"
        yield Row(f"optimize {name} (error {error:.0e})", "s", own, peer, theirs)


def weekly() -> Iterator[Row]:
    seconds, plan = best_of(1, lambda: _afresh((INPUTS / "weekly.epi").read_text(encoding="utf-8")))
    if not plan.converged:
        raise SystemExit(f"weekly doses: {plan.warnings}")
    yield Row("optimize weekly doses for 16 age groups", "s", seconds)
