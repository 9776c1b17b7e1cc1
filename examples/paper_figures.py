"""Redraw Figures 1 and 2 of Stein and Li (2025), with the corrected algorithm."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from paper_targets import EXPERIMENTS, METHODS, Truth, bananas, has_diverged, runner

from blackjax_asvgd.plots import plot_convergence, plot_paths

STEPS = np.unique(np.geomspace(1, 1000, 25).astype(int))
# Left, right, bottom, top.
VIEWS = {
    "Gaussian": (-5, 7, -5, 7),
    "quartic": (-3, 8.5, -4, 4),
    "bananas": (-6, 10, -6, 10),
    "anisotropic": (-10, 12, -3.5, 3.5),
}


def draw_paths(ax, name, method, paths):
    ax.axis(VIEWS[name.split()[0].rstrip(",")])
    lost = sum(has_diverged(path) for path in paths.swapaxes(0, 1))
    shown = np.where(np.abs(paths) < 1e4, paths, np.nan)
    plot_paths(shown[::5], EXPERIMENTS[name].logdensity, max_paths=40, ax=ax)
    ax.set_title(method + (f" ({lost} diverged)" if lost else ""), fontsize=10)


def draw_errors(axes, name, runs):
    truth = Truth(EXPERIMENTS[name].logdensity)
    measures = {
        "KL estimate": truth.kl_estimate,
        "energy distance": truth.energy_distance,
    }
    for ax, (label, measure) in zip(axes, measures.items(), strict=True):
        curves = {
            method: {"step": STEPS, label: [measure(paths[step]) for step in STEPS]}
            for method, paths in runs.items()
        }
        plot_convergence(curves, y=label, ax=ax)
    # The KL estimate can be negative.
    axes[0].set_yscale("symlog", linthresh=0.1)
    axes[0].set_ylim(top=min(axes[0].get_ylim()[1], 1e3))
    axes[0].get_legend().remove()


def save(figure, path):
    figure.savefig(path, dpi=80)
    print("Saved", path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("figures"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    runs = {
        name: {m: runner(e, m)(0, e.start(0), e.step_size) for m in METHODS}
        for name, e in EXPERIMENTS.items()
    }
    for number, names in ((1, list(runs)[:2]), (2, list(runs)[2:])):
        size = 19, 2.7 * len(names)
        figure, grid = plt.subplots(len(names), 7, figsize=size, layout="constrained")
        for name, row in zip(names, grid, strict=True):
            for ax, (method, paths) in zip(row, runs[name].items(), strict=False):
                draw_paths(ax, name, method, paths)
            row[0].set_ylabel(name)
            draw_errors(row[5:], name, runs[name])
        save(figure, folder / f"figure{number}.png")

    name = "bananas from (7, 0)"
    figure, row = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    for ax, method in zip(row, ["ASVGD", "SVGD", "MALA"], strict=True):
        ax.axis((-5.5, 10.5, -5.5, 5.5))
        plot_paths(runs[name][method][::5], bananas, max_paths=40, ax=ax).set_title(
            method
        )
    save(figure, folder / "bananas.png")


if __name__ == "__main__":
    main()
