"""The record of `langevin`."""

from kermack.simulation.method_record import Feature, Method

#: The work for each rate in a step.
_STEP_COST = 20

METHOD = Method(
    name="langevin",
    summary="demographic noise too",
    description="the diffusion approximation of demographic noise",
    options=("dt",),
    features=frozenset({Feature.EVENT, Feature.TIME, Feature.DELAY, Feature.EQUATION, Feature.NOISE}),
    moves_particles=True,
    takes_sets=lambda _: True,
    work=lambda run: _STEP_COST * run.size * run.fixed_steps,
)
