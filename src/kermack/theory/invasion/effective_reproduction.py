"""The effective reproduction number along a run: new cases from one case, if all stayed as it then is."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, fold, names_in, rebuild, substitute, symbol
from kermack.model.model import Model, require_model
from kermack.model.structure import element_name
from kermack.model.transforms.events import assigned_parameters, with_changing_parameters
from kermack.model.transforms.stays import visible
from kermack.native.interpreter.tape import Tape
from kermack.native.llvm.emit import without_cancellation
from kermack.theory.derivation import Derivation
from kermack.theory.numerics.graphs import some
from kermack.theory.system.autonomous_form import steady_rates
from kermack.theory.system.implied_fixed_delays import with_implied_stays
from kermack.theory.unavailable import UnavailableError, value_or_none

if TYPE_CHECKING:
    import xarray as xr

#: The limit on reported states times the cube of the number of infected classes.
MOST_WORK = 2e11


def _holding_totals(rates: list[Expr], infected: Collection[str], states: Collection[str]) -> list[Expr]:
    """In N = S + I + R or in 1 - I, the infected only take up room. There they get a second name."""
    copies = {symbol(name): symbol(f"#{name}") for name in infected}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        node = rebuild(node, args)
        if node.op != "add":
            return node
        terms = [x for term in node.args for x in (term.args if term.op == "add" else [term])]
        total = any(x.name in states and x.name not in infected for x in terms)
        return (
            substitute([node], copies)[0]
            if total or any(x.op == "neg" and not set(infected).isdisjoint(names_in(x)) for x in terms)
            else node
        )

    return fold(rates, visit)


def _recorded(model: Model, run: "xr.Dataset", dimensions: list[str]) -> dict[str, Array]:
    """Every state of a run, and each parameter that an event sets, as a flat array."""
    structure, values = model.structure, dict[str, Array]()
    needed = [
        *structure.compartments,
        *structure.variables,
        *assigned_parameters(structure),
        *(x.name for x in structure.environments),
    ]
    for name in dict.fromkeys(x.partition("[")[0] for x in needed):
        if name not in run.data_vars:
            raise KermackError(f"the run does not hold {name}. Simulate the same model, without 'outputs'.")
        columns = (
            run[name]
            .transpose(*dimensions, ...)
            .values.reshape(np.prod([run.sizes[x] for x in dimensions]), -1)
            .T
        )
        if name in structure.indices:
            values |= {
                element_name(name, [x]): 1.0 * (columns[0] == k)
                for k, x in enumerate(structure.indices[name].labels)
            }
        else:
            values |= zip(structure.families[name].elements, columns, strict=True)
    return values | {"t": np.tile(run["time"].values, run.sizes.get("run", 1))}


def effective_reproduction(model: Model, run: "xr.Dataset") -> "xr.DataArray":
    """The spectral radius of F V^-1 at each reported state of a run of `model`, by any method.

    F and V are the new infections and the other moves for each infected individual, with the susceptible and
    the rates of that moment. For SIR it is R0 S / N.

    Args:
        model: The model that was run.
        run: The result of `simulate`, with every compartment in it.

    Returns:
        The effective reproduction number over time, and over runs. It is NaN where the infected would never
        leave.

    Examples:
        >>> model = kermack.load("sir").with_values(beta=0.5, gamma=0.25)
        >>> effective = kermack.effective_reproduction(model, kermack.simulate(model, [0, 200]))
        >>> effective.round(1).values.tolist()
        [2.0, 0.4]
    """
    import xarray as xr

    require_model(model)
    if not hasattr(run, "data_vars") or "time" not in run.dims:
        raise KermackError("effective_reproduction takes a model and the result of simulating it")
    derivation = Derivation(model)
    dynamics, infection = derivation.dynamics, derivation.infection
    dimensions = [x for x in ("run", "time") if x in run.dims]
    values: dict[str, Array | float] = {**model.values, **_recorded(model, run, dimensions)}
    # A run holds only the sum of a compartment's stages. Rates for each individual do not depend on how it is
    # shared.
    stages = [visible(name) for name in dynamics.names]
    values |= {
        name: values[whole] / stages.count(whole) for name, whole in zip(dynamics.names, stages, strict=True)
    }
    structure = with_implied_stays(with_changing_parameters(dynamics.in_flows)).structure
    names = dynamics.symbols(infection.infected)
    rates = without_cancellation(_holding_totals(steady_rates(structure), names, set(dynamics.names)))
    inputs = list(dict.fromkeys([*names, *names_in(*rates)]))
    tape, count = Tape(inputs, rates), len(np.atleast_1d(values["t"]))
    if count * len(names) ** 3 > MOST_WORK:
        raise UnavailableError(
            f"{len(names)} infected classes at {count:,} states are too many for the effective "
            "reproduction number"
        )
    changes = dynamics.network.all_changes[infection.infected]
    new = value_or_none(lambda: derivation.invasion.new)
    gains = np.maximum(changes, 0) * (derivation.new if new is None else new)
    columns = evaluate_arrays([symbol(x.removeprefix("#")) for x in inputs], values)
    result = np.empty(count)
    for rows in np.array_split(np.arange(count), 1 + count * len(rates) * (len(names) + 1) // 4_000_000):
        points = np.column_stack([np.broadcast_to(x, count)[rows] for x in columns])
        result[rows] = _radii(tape, points, gains, changes - gains)
    coordinates = {x: run[x] for x in dimensions}
    shape = [run.sizes[x] for x in dimensions]
    return xr.DataArray(
        result.reshape(shape),
        coordinates,
        dimensions,
        "R_effective",
        {"long_name": "effective reproduction number"},
    )


def _radii(tape: Tape, points: Array, gains: Array, moves: Array) -> Array:
    size = len(gains)
    points[:, :size] = np.maximum(points[:, :size], 1e-80)
    present, empty = tape.expansions(points, np.arange(size)), points.copy()
    empty[:, :size] = 0.0
    # Slopes are scaled so that they account for the whole rate, less its imports. That makes them rates for
    # each individual.
    caused = present[..., 0] - tape.expansions(empty, np.arange(0))[..., 0]
    with np.errstate(all="ignore"):
        linear = (present[..., 1:] @ points[:, :size, None])[..., 0]
        resolved = (linear != 0) & (abs(caused) > 1e-7 * abs(present[..., 0]))
        slopes = np.nan_to_num(present[..., 1:] * np.where(resolved, caused / linear, 1.0)[..., None])
    transmissions, transitions = gains @ slopes, -moves @ slopes
    # Classes that lead to no infection, such as an isolated one that nobody leaves, play no part.
    carrying = some(some(transmissions, 0), 0)
    for _ in range(size):
        carrying |= some(some(transitions, 0)[carrying], 0)
    transmissions, transitions = (x[:, carrying][:, :, carrying] for x in (transmissions, transitions))
    if not carrying.any():
        return np.zeros(len(points))
    finite = np.linalg.eigvals(transitions).real.min(axis=1) > 1e-14 * abs(transitions).max(axis=(1, 2))
    radii = np.full(len(points), np.nan)
    radii[finite] = abs(np.linalg.eigvals(np.linalg.solve(transitions[finite], transmissions[finite]))).max(
        axis=1
    )
    return radii
