"""A model as a dynamical system: its vector field, in the forms that theory works on."""
