"""The verb `sample`: exact chains for a few unknowns, and a smoother for fields."""
