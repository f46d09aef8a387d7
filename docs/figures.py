"""Draws the figures of the README and the manual. Run it after a change to the plots."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import maximin as mm

FOLDER = Path(__file__).with_name("images")
MAXIMIN, POOLED, GROUPS = "#D55E00", "#0072B2", "#009E73"


def save(figure, name):
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


def wages():
    cps = mm.datasets.load("cps1988")
    hours = np.where(cps["parttime"] == "yes", "part-time", "full-time")
    cps["job"] = hours + np.where(cps["smsa"] == "yes", ", city", ", rural").astype(object)
    ax = mm.maximin("log(wage) ~ education + experience", cps, groups="job").plot()
    ax.set(xlim=(0, None), xlabel="Variance of log wages that education and experience explain")
    save(ax.figure, "wages")


def blocks():
    data, _ = mm.simulate.drift(2000)
    ax = plt.subplots(figsize=(7.5, 3), layout="constrained")[1]
    mm.maximin("y ~ x1 + x2", data, mm.Blocks("cv", order_by="time")).cv.plot(ax)
    save(ax.figure, "blocks")


def hull():
    figure, axes = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained", sharey=True)
    cases = {
        "The groups share the first effect": [(1, 2), (1, -1), (2.6, 2.4), (3, 0.4)],
        "They share no effect": [(-0.9, 1.2), (0.3, -1), (2.6, 2.4), (3, 0.4)],
    }
    for ax, (title, effects) in zip(axes, cases.items(), strict=True):
        effects = np.array(effects)
        ax.fill(*effects[[0, 1, 3, 2]].T, facecolor="#EEEEEE", edgecolor="#777777", label="convex hull")
        ax.axhline(0, color="#777777", linewidth=0.7)
        ax.axvline(0, color="#777777", linewidth=0.7)
        ax.scatter(*effects.T, color=GROUPS, zorder=3, label="a group's effects")
        ax.scatter(*mm.theory.pooled_effect(effects), color=POOLED, marker="s", s=70, label="pooled")
        nearest = mm.theory.maximin_effect(effects)
        ax.scatter(*nearest, color=MAXIMIN, s=90, zorder=3, label="maximin")
        ax.add_patch(plt.Circle((0, 0), np.linalg.norm(nearest), fill=False, color=MAXIMIN, linestyle=":"))
        ax.set(title=title, xlabel="Coefficient of $x_1$", xlim=(-1.3, 3.3), ylim=(-1.3, 2.7), aspect="equal")
    axes[0].set_ylabel("Coefficient of $x_2$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save(figure, "hull")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for draw in (wages, blocks, hull):
        draw()
