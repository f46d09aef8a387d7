"""The classes of what fits and their methods return, for type hints and ``isinstance``.

Their members are public, and their constructors are not.
"""

from ._results.diagnostics import Bounds, CVResults, Heterogeneity, LeaveOneGroupOut, MaximinPath
from ._results.fit import MaximinResults
from ._results.graph import Graph
from ._results.linear import LinearFit, PooledResults
from ._results.replicability import Replicability
from ._results.wald import WaldTest

__all__ = [
    "Bounds",
    "CVResults",
    "Graph",
    "Heterogeneity",
    "LeaveOneGroupOut",
    "LinearFit",
    "MaximinPath",
    "MaximinResults",
    "PooledResults",
    "Replicability",
    "WaldTest",
]
