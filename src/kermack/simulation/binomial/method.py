"""The record of `binomial`."""

from kermack.simulation.method_record import Feature, Method

#: The work for each rate in a step.
_STEP_COST = 20

METHOD = Method(
    name="binomial",
    summary="fixed steps",
    description="binomial steps",
    options=("dt", "stop"),
    features=frozenset({Feature.EVENT, Feature.TIME, Feature.ENVIRONMENT, Feature.GAMMA_NOISE}),
    counts=True,
    moves_particles=True,
    takes_sets=lambda _: True,
    work=lambda run: _STEP_COST * run.size * run.fixed_steps,
)
