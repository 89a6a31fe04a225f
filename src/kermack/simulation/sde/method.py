"""The record of `sde`."""

from kermack.simulation.method_record import Feature, Method

#: The work for each rate in a step.
_STEP_COST = 10

METHOD = Method(
    name="sde",
    summary="declared noise",
    description="the declared noise",
    options=("dt",),
    features=frozenset({Feature.EVENT, Feature.TIME, Feature.DELAY, Feature.EQUATION, Feature.NOISE}),
    demographic=False,
    moves_particles=True,
    takes_sets=lambda _: True,
    work=lambda run: _STEP_COST * run.size * run.fixed_steps,
)
