"""The classes of what fits and their methods return, for type hints and ``isinstance``.

Their members are public, and their constructors are not.
"""

from ._results.diagnostics import Bounds, CVResults, Heterogeneity, LeaveOneGroupOut
from ._results.fit import MaximinResults
from ._results.graph import Graph
from ._results.linear import LinearFit
from ._results.path import MaximinPath
from ._results.pooled import PooledResults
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
