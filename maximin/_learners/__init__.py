"""Other learners on top of the exact solver: stacking their predictions, and partialling out controls."""
