"""One simulation, here and now, as a Dataset."""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from kermack.model.model import Model
from kermack.simulation.plan import Plan

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model, times: ArrayLike | None = None, *, progress: bool | None = None, **options: Any
) -> "xr.Dataset":
    """As `kermack.simulate`, without summaries, clusters or checkpoints."""
    plan = Plan(model, times, **options)
    plan.check_memory(plan.runs)
    return plan.dataset(plan.run(0, plan.runs, progress=progress))
