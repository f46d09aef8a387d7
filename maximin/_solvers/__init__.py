"""The exact maximin problem on quadratic losses, solved and certified."""
