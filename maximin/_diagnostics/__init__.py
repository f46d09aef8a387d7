"""How well a fit does in its worst group: bounds, and errors on held-out rows and groups."""
