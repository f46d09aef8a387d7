import matplotlib
import pytest
from matplotlib import pyplot as plt

import maximin as mm

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def cps():
    return mm.datasets.load("cps1988")


@pytest.fixture
def grunfeld():
    return mm.datasets.load("grunfeld")


@pytest.fixture
def gasoline():
    return mm.datasets.load("gasoline")
