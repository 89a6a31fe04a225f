"""The long run of the linear-noise approximation: where the deterministic path settles, and the spread."""

import warnings

import numpy as np
from scipy import linalg
from scipy.integrate import LSODA

from kermack.arrays import Array, Mask
from kermack.errors import KermackError
from kermack.model.expressions.expression import names_in, total
from kermack.native.interpreter.tape import Tape
from kermack.theory.markov.moments.equations import MomentEquations
from kermack.theory.markov.moments.linear_limit import stationary_covariance
from kermack.theory.markov.moments.stationary import LongRun
from kermack.theory.markov.stiff_integration import MOST_WORK, integrate

_MOST_STEPS = 40_000
_SETTLED = 1e-8


def settled_long_run(equations: MomentEquations, time: float, state: Array) -> LongRun:
    """The limits from `state`, if the rates no longer depend on t after `time`."""
    found = _resting_point(equations, time, state[: equations.size])
    if isinstance(found, str):
        return LongRun(note=f"No long run was found: the deterministic path {found}.")
    horizon, point, settles, live = found
    mean, kept = np.where(settles, point, np.nan), settles & live
    local, changes = equations.expansion(time, point), equations.process.stoichiometry[kept]
    slopes = local.drift[0, :, 1:][np.ix_(kept, kept)]
    moving = local.rates[0][:, np.append(True, kept)].any(axis=1)
    laws = linalg.null_space(changes[:, moving].T).T
    lasting = abs(np.linalg.eigvals(slopes).real) * horizon < 1
    covariance: Array = np.zeros((equations.size, equations.size))
    if lasting.sum() == len(laws) and not equations.process.noises and not state[equations.size + 1 :].any():
        # Only conserved totals remember the past, and they have no spread.
        resting = np.linalg.svd(slopes)[2][len(slopes) - len(laws) :].T
        jumps, rates = equations.jumps[kept], local.rates[0, : equations.jumping, 0]
        projector = resting @ np.linalg.solve(laws @ resting, laws)
        covariance[np.ix_(kept, kept)] = stationary_covariance(slopes, projector, (jumps * rates) @ jumps.T)
    else:
        ends = time + horizon * np.array([0.0, 1.0, 2.0])
        try:
            path = integrate(equations, state, ends[::2], ends[1:], remedy="", work=MOST_WORK / 20)
            earlier, covariance = (equations.unpacked(x).covariance for x in path)
        except KermackError:
            return LongRun(mean, None, "The covariance did not settle within the limit on steps.")
        change = abs(covariance - earlier).diagonal()
        settles = settles & (change <= 1e-6 * covariance.diagonal() + _SETTLED * _unit(point))
    covariance[~settles] = covariance[:, ~settles] = np.nan
    return LongRun(mean, covariance)


def _unit(point: Array) -> float:
    return min(1.0, float(abs(point).max()) or 1.0)


def _resting_point(
    equations: MomentEquations, time: float, start: Array
) -> tuple[float, Array, Mask, Mask] | str:
    """How long the path takes to settle, where, which states do, and which are ever in play; or why not.

    A compartment that only collects, such as a count of the dead, may go on growing.
    """
    process = equations.process
    drift = [
        total(float(row[j]) * process.rates[j] for j in np.flatnonzero(row)) for row in process.stoichiometry
    ]
    tape, size = Tape([*process.states, "t", *process.structure.indicators], drift), len(start)
    rest, columns = np.append(time, equations.environments.indicators[0]), np.arange(size)
    used = set(names_in(*process.formulas))
    driving = np.array([name in used for name in process.states])
    live = (start != 0) | (columns >= len(process.compartments))

    def slopes(_: float, point: Array) -> Array:
        return np.nan_to_num(tape.expansion(np.append(point, rest), columns)[:, 1:], posinf=0, neginf=0)

    horizon = 1 / (abs(slopes(0, start)).max() or 1.0)
    solver = LSODA(
        lambda _, x: tape(np.append(x, rest)), 0, start, horizon * 1e15, jac=slopes, rtol=1e-11, atol=1e-40
    )
    earlier = start
    for _ in range(_MOST_STEPS * 30 // max(30, size)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            solver.step()
        if not abs(solver.y).max() < 1e30 * (1 + abs(start).max()):
            return "grows without bound"
        if solver.status == "failed":
            break
        while solver.t >= horizon:
            point = solver.dense_output()(horizon)
            live |= point != 0
            still = abs(point - earlier) <= _SETTLED * (abs(point) + 1e-3 * _unit(point))
            if still[driving].all():
                roots = np.linalg.eigvals(slopes(0, point)[np.ix_(live, live)])
                slack = 1e-9 * abs(roots).max(initial=0)
                # A path lingers beside an unstable state, and a slow decay can pass for rest.
                if ((abs(roots) <= slack) | (roots.real * horizon < -40)).all():
                    return horizon, np.where(abs(point) < 1e-12 * _unit(point), 0.0, point), still, live
            earlier, horizon = point, 2 * horizon
        if solver.status != "running":
            break
    return "does not come to rest at a stable state (it may cycle, grow, or settle very slowly)"
