"""A model's expressions as instructions, and the kernels that run and bound them."""
