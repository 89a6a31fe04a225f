"""`ode` beside its peers, and the time to compile a model."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from flu_peers import FLU, PEERS, SWEEPS_ONLY, TIMES, with_odeint
from timing import Absent, Row, best_in_turn, best_of, require_agreement

import kermack
from kermack.native.llvm.compiler import compile_kernel
from kermack.simulation.ode.solve import solve_ode
from kermack.simulation.request import Request
from kermack.simulation.system import System

KAPPAS = np.linspace(80, 140, 200)
RTOL, ATOL = 1e-8, 1e-6
#: Errors are measured at every tenth value of kappa, the last among them.
CHECKED = slice(9, None, 10)
MODELS = [FLU.with_values(kappa=kappa) for kappa in KAPPAS]


class Entry(NamedTuple):
    milliseconds: float
    error: float


def _sweep(rtol: float) -> Any:
    return kermack.sweep(FLU, {"kappa": KAPPAS}, TIMES, rtol=rtol, atol=ATOL, threads=1)


def _arrays(rtol: float) -> list[np.ndarray]:
    requests = (Request(model, System.of(model), TIMES, np.arange(4)) for model in MODELS)
    return [solve_ode(request, rtol=rtol, atol=ATOL).values[:, 0].T for request in requests]


def _datasets(rtol: float) -> list[Any]:
    return [kermack.simulate(model, TIMES, rtol=rtol, atol=ATOL) for model in MODELS]


@functools.cache
def _reference() -> np.ndarray:
    return np.array(with_odeint()(KAPPAS[CHECKED], 1e-13, 1e-12))


def _error(result: Any) -> float:
    """The largest relative error of any compartment at any time."""
    if hasattr(result, "data_vars"):
        result = np.stack([result[name].values for name in FLU.start], axis=-1)
    elif hasattr(result[0], "data_vars"):
        result = [np.stack([run[name].values for name in FLU.start], axis=-1) for run in result]
    return float(abs(np.array(result[CHECKED]) / _reference() - 1).max())


def _race(works: dict[str, Callable[[], Any]]) -> dict[str, Entry]:
    entries = {}
    for name, (seconds, result) in best_in_turn(works, seconds=0.7).items():
        entries[name] = Entry(1e3 * seconds / len(KAPPAS), _error(result))
        require_agreement(f"the relative error of {name}", entries[name].error, 0, 1e-2)
    return entries


def ode() -> Iterator[Row | Absent]:
    peers = {}
    for name, make in PEERS.items():
        try:
            peers[name] = functools.partial(make(), KAPPAS, RTOL, ATOL)
        except (ImportError, OSError) as error:
            yield Absent("ode", name, str(error))
    ours = {"sweep": _sweep, "one solve, to the arrays": _arrays, "one solve, to the Dataset": _datasets}
    entries = _race(peers | {name: functools.partial(work, RTOL) for name, work in ours.items()})

    def row(what: str, peer: str, note: str = "") -> Row:
        own, other = entries[what], entries[peer]
        if own.error > other.error:
            note += ", less accurate"
        workload, label = f"ode {what}{note} (error {own.error:.0e})", f"{peer} (error {other.error:.0e})"
        return Row(workload, "ms a solve", own.milliseconds, label, other.milliseconds)

    ranked = sorted(peers, key=entries.__getitem__)
    single = next(name for name in ranked if name not in SWEEPS_ONLY)
    yield from (row("sweep", name) for name in ranked)
    yield row("one solve, to the arrays", single)
    yield row("one solve, to the Dataset", single)
    yield row("one solve, to the arrays", "odeint")
    # The same tolerance buys very different errors, so Kermack also runs at the loosest that matches its
    # rival.
    for what, peer in (("sweep", ranked[0]), ("one solve, to the arrays", single)):
        loose = (10.0**-k for k in range(4, 13))
        rtol = next(x for x in loose if _error(_sweep(x)) <= entries[peer].error)
        entries |= _race({peer: peers[peer], what: functools.partial(ours[what], rtol)})
        yield row(what, peer, f", at rtol {rtol:.0e}")


def compiling() -> Iterator[Row]:
    def afresh(method: str) -> None:
        compile_kernel.cache_clear()
        kermack.simulate(kermack.parse(FLU.text), [1e-6], method=method)

    for method in ("ode", "ssa"):
        seconds, _ = best_of(4, functools.partial(afresh, method))
        yield Row(f"parse and compile a new model, {method}", "s", seconds)
