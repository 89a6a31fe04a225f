"""The log densities of the observation laws, as machine code."""

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import symbol
from kermack.model.observation_laws import ObservationLaw
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import host, work_array
from kermack.native.loops.elementwise import evaluate_columns

# Kernels are never dropped: two threads may make one at once, and each must outlive its use.
_KERNELS: dict[tuple[ObservationLaw, int], RateKernel] = {}


def density_kernel(law: ObservationLaw, width: int) -> RateKernel:
    """Its inputs are the observed value, and then the arguments."""
    if (law, width) in _KERNELS:
        return _KERNELS[law, width]
    names = [f"x{k}" for k in range(1 + len(law.arguments))]
    kernel = rate_kernel(names, [law.checked_log_density(*map(symbol, names))], width)
    return _KERNELS.setdefault((law, width), kernel)


def density_work(compiled: RateKernel, width: int) -> Array:
    work = work_array(compiled.rows.size, width)
    work[compiled.rows.constants : compiled.rows.results] = np.reshape(
        evaluate(compiled.constants, {}), (-1, 1)
    )
    return work


def log_density(law: ObservationLaw, values: Array, *arguments: Array) -> Array:
    """With broadcasting. NaN where the arguments give no distribution."""
    table, width = np.array(np.broadcast_arrays(values, *arguments), dtype=float), host().lanes
    compiled, result = density_kernel(law, width), np.empty(table.shape[1:])
    rows = np.array([(k, -1) for k in range(len(table))], dtype=np.int64)
    evaluate_columns(
        table.reshape(len(table), -1),
        rows,
        compiled.kernel.address,
        density_work(compiled, width),
        compiled.rows.results,
        0.0,
        result.reshape(1, -1),
    )
    return result
