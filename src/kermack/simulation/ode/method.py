"""The record of `ode`."""

from kermack.simulation.method_record import Feature, Method

METHOD = Method(
    name="ode",
    summary="deterministic",
    description="differential equations between random events",
    options=("rtol", "atol", "max_step", "max_steps"),
    # Noise is left out on purpose: that is the noise-free limit.
    features=frozenset(Feature),
    deterministic=True,
    demographic=False,
    takes_sets=lambda system: not system.structure.switches,
)
