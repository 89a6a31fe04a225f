"""The effective reproduction number along a run: new cases from one case, if all stayed as it then is."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from kermack.arrays import Array, Integers, Mask
from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, fold, names_in, rebuild, substitute, symbol
from kermack.model.model import Model, require_model
from kermack.model.structure import Structure, element_name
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
#: States are taken in batches whose arrays hold about this many numbers.
_BATCH = 1_000_000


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


def changing_names(structure: Structure) -> list[str]:
    """The compartments, the variables and each parameter that an event sets."""
    return [*structure.compartments, *structure.variables, *assigned_parameters(structure)]


def _recorded(model: Model, run: "xr.Dataset", dimensions: list[str]) -> dict[str, Array]:
    """Every state of a run, and each parameter that an event sets, as a flat array."""
    structure, values = model.structure, dict[str, Array]()
    needed = [*changing_names(structure), *(x.name for x in structure.environments)]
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
    numbers = EffectiveReproduction(model)
    dimensions = [x for x in ("run", "time") if x in run.dims]
    result = numbers({**model.values, **_recorded(model, run, dimensions)})
    coordinates = {x: run[x] for x in dimensions}
    shape = [run.sizes[x] for x in dimensions]
    return xr.DataArray(
        result.reshape(shape),
        coordinates,
        dimensions,
        "R_effective",
        {"long_name": "effective reproduction number"},
    )


class EffectiveReproduction:
    """The effective reproduction number at many states and values. The flows keep their roles in `model`."""

    def __init__(self, model: Model) -> None:
        from scipy import sparse

        derivation = Derivation(model)
        dynamics, infected = derivation.dynamics, derivation.infection.infected
        structure = with_implied_stays(with_changing_parameters(dynamics.in_flows)).structure
        names, self._stages = dynamics.symbols(infected), dynamics.names
        changes = dynamics.network.all_changes[infected]
        new = value_or_none(lambda: derivation.invasion.new)
        gains = np.maximum(changes, 0) * (derivation.new if new is None else new)
        flows, steady = np.flatnonzero(some(changes, 0)), steady_rates(structure)
        rates = without_cancellation(_holding_totals([steady[k] for k in flows], names, set(dynamics.names)))
        self._inputs = list(dict.fromkeys([*names, *names_in(*rates)]))
        self._tape, self._size = Tape(self._inputs, rates), len(names)
        places = {name: k for k, name in enumerate(names)}
        reads = np.zeros((len(rates), len(names)), dtype=bool)
        for row, rate in zip(reads, rates, strict=True):
            row[[places[x] for x in names_in(rate) if x in places]] = True
        #: The slopes that can differ from 0: of which rate, and by which class.
        self._rates, self._classes = np.nonzero(reads)
        self._groups, slopes = _column_groups(reads), np.arange(len(self._rates))
        self._by_rate = sparse.csr_array(
            (np.ones(len(slopes)), (self._rates, slopes)), (len(rates), len(slopes))
        )
        #: For F and V: the rows and the columns of their entries, and the map from the slopes to those.
        self._matrices = []
        for weights in (gains, gains - changes):
            terms = sparse.coo_array(sparse.csr_array(weights[:, flows]) @ self._by_rate)
            cells, entry = np.unique(terms.row * len(names) + self._classes[terms.col], return_inverse=True)
            mapping = sparse.csr_array((terms.data, (entry, terms.col)), (len(cells), len(slopes)))
            self._matrices.append((*np.divmod(cells, len(names)), mapping))

    def __call__(self, values: Mapping[str, Array | float]) -> Array:
        """From t, the parameters and `changing_names`, as arrays that broadcast."""
        # A run holds only the sum of a compartment's stages. Rates for each individual do not depend on how
        # it is shared.
        wholes = [visible(name) for name in self._stages]
        shares = {
            x: values[whole] / wholes.count(whole) for x, whole in zip(self._stages, wholes, strict=True)
        }
        columns = evaluate_arrays([symbol(x.removeprefix("#")) for x in self._inputs], {**values, **shares})
        shape = np.broadcast_shapes(np.shape(values["t"]), *{np.shape(x) for x in columns})
        result, spread = np.empty(shape).ravel(), [np.broadcast_to(x, shape).flat for x in columns]
        if len(result) * len(np.unique(self._matrices[0][0])) ** 3 > MOST_WORK:
            raise UnavailableError(
                f"{self._size} infected classes at {len(result):,} states are too many for the effective "
                "reproduction number"
            )
        step = 1 + _BATCH // (
            len(columns) + len(self._tape.outputs) * (self._groups.max() + 2) + self._size**2
        )
        for first in range(0, len(result), step):
            points = np.column_stack([x[first : first + step] for x in spread])
            result[first : first + step] = self._radii(self._slopes(points))
        return result.reshape(shape)

    def _slopes(self, points: Array) -> Array:
        """Over (slope, point). They are scaled so that they account for the whole rate, less its imports.
        That makes them rates for each individual."""
        size = self._size
        points[:, :size] = np.maximum(points[:, :size], 1e-80)
        present, empty = self._tape.expansions(points, np.arange(size), self._groups), points.copy()
        empty[:, :size] = 0.0
        caused = (present[..., 0] - self._tape.expansions(empty, np.arange(0))[..., 0]).T
        slopes = present[:, self._rates, 1 + self._groups[self._classes]].T
        with np.errstate(all="ignore"):
            linear = self._by_rate @ (slopes * points.T[self._classes])
            resolved = (linear != 0) & (abs(caused) > 1e-7 * abs(present[..., 0].T))
            return np.nan_to_num(slopes * np.where(resolved, caused / linear, 1.0)[self._rates])

    def _radii(self, slopes: Array) -> Array:
        (into, by, gains), (rows, columns, moves) = ((i, j, x @ slopes) for i, j, x in self._matrices)
        # Classes that lead to no infection, such as an isolated one that nobody leaves, play no part.
        carrying, moving, known = np.zeros(self._size, dtype=bool), moves.any(axis=1), -1
        carrying[by[gains.any(axis=1)]] = True
        while known < (known := int(carrying.sum())):
            carrying[columns[moving & carrying[rows]]] = True
        places, count = np.cumsum(carrying) - 1, slopes.shape[1]
        of_f, of_v = carrying[into] & carrying[by], carrying[rows] & carrying[columns]
        # Only the classes that receive new infections give F V^-1 rows that are not 0.
        receiving, into = np.unique(places[into[of_f]], return_inverse=True)
        if not len(receiving):
            return np.zeros(count)
        transmissions, moves = np.zeros((count, len(receiving), known)), moves[of_v]
        transmissions[:, into, places[by[of_f]]] = gains[of_f].T
        # V seldom changes along a run, and is inverted only where it has.
        fresh = np.append(True, (abs(np.diff(moves)) > 1e-14 * abs(moves[:, 1:])).any(axis=0))
        transitions = np.zeros((fresh.sum(), known, known))
        transitions[:, places[rows[of_v]], places[columns[of_v]]] = moves[:, fresh].T
        finite = np.linalg.eigvals(transitions).real.min(axis=1) > 1e-14 * abs(transitions).max(axis=(1, 2))
        transitions[~finite] = np.eye(known)
        stays = np.linalg.solve(transitions, np.eye(known)[None, :, receiving])
        latest = np.cumsum(fresh) - 1
        return np.where(finite[latest], _spectral_radii(transmissions @ stays[latest]), np.nan)


def _column_groups(reads: Mask) -> Integers:
    """A group for each column, such that no row reads two of one group. One derivative then serves a group.

    Curtis, Powell and Reid (1974), "On the estimation of sparse Jacobian matrices".
    """
    groups, taken = np.zeros(reads.shape[1], dtype=np.int64), np.zeros_like(reads)
    for k, column in enumerate(reads.T):
        groups[k] = taken[column].any(axis=0).argmin()
        taken[column, groups[k]] = True
    return groups


@np.errstate(all="ignore")
def _spectral_radii(matrices: Array) -> Array:
    """For K >= 0 and x > 0, the radius lies between the least and the greatest (K x)_i / x_i. With x from a
    high power of K those meet for most matrices, and the others have their eigenvalues found."""
    power = matrices / matrices.sum(axis=2).max(axis=1)[:, None, None]
    for _ in range(6):
        power = power @ power
    vectors = power @ power.sum(axis=2, keepdims=True)
    ratios = (matrices @ vectors / vectors)[..., 0]
    radii = ratios.max(axis=1)
    proved = (ratios.min(axis=1) >= (1 - 1e-12) * radii) & (vectors.min(axis=(1, 2)) > 1e-250)
    rest = ~(proved & (matrices.min(axis=(1, 2)) >= 0))
    radii[rest] = abs(np.linalg.eigvals(matrices[rest])).max(axis=1)
    return np.asarray(radii)
