"""A package, which my_model imports."""
