"""Maximin effects: linear regression that holds up in the worst group."""

from . import datasets, results, simulate, theory
from ._api import compare, load, maximin
from ._common import NotAvailable
from ._estimates import replicability
from ._fitting.options import CV
from ._graph import graph
from ._group_moments import GroupMoments
from ._groups.rules import Blocks, RandomGroups
from ._learners.partialling import partial_out
from ._model import Maximin
from ._results.fit import MaximinResults

__version__ = "1.3.0"

__all__ = [
    "CV",
    "Blocks",
    "GroupMoments",
    "Maximin",
    "MaximinResults",
    "NotAvailable",
    "RandomGroups",
    "compare",
    "datasets",
    "graph",
    "load",
    "maximin",
    "partial_out",
    "replicability",
    "results",
    "simulate",
    "theory",
]
