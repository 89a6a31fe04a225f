"""The record of `ssa`."""

from kermack.simulation.method_record import Feature, Method

#: A model that is not plain takes one run at a time, which costs this much more.
_WITHOUT_LANES = 8

METHOD = Method(
    name="ssa",
    summary="exact",
    description="exact stochastic simulation",
    options=("stop", "max_events", "paired"),
    features=frozenset({Feature.EVENT, Feature.TIME, Feature.FIXED_STAY, Feature.ENVIRONMENT}),
    counts=True,
    exact=True,
    moves_particles=True,
    takes_sets=lambda system: not (system.uses_time or system.structure.variables),
    work=lambda run: run.size * run.events * (1 if run.plain else _WITHOUT_LANES),
)
