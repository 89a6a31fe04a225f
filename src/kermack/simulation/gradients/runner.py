"""The quickest way to run a model under many sets of values."""

from kermack.simulation.ode.increments import IncrementRunner

runner_for = IncrementRunner
