"""Run the benchmarks, all or by name, and write their tables to docs/tables/."""

import argparse
import os
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
# Each script's arguments. The references come first, since others need them.
BENCHMARKS = {
    "references": ["{posteriordb}"],
    "kernel": ["{posteriordb}"],
    "kernel_peers": ["{posteriordb}", "--picture", "{figures}/kernel.png"],
    "many_fits": [],
    "resampling": [],
    "conditional": ["{posteriordb}"],
    "conditional_peers": ["{posteriordb}", "--picture", "{figures}/conditional.png"],
    "accuracy": ["{posteriordb}"],
    "large": ["{posteriordb}"],
    "precision": [],
    "pymc_models": ["{posteriordb}"],
    "bambi_models": [],
    "ablation": ["{posteriordb}", "--seeds", "2"],
    "verdicts": [],
    "forms": [],
    "ranks": [],
    "modes": ["--picture", "{figures}/modes.png"],
    "mirror_images": [],
    "evidence": ["{posteriordb}"],
    "growth": ["--groups", "500", "5000"],
    "python_loop": [],
    "memory": [],
    "overhead": ["{posteriordb}"],
    "map_in_numpy": ["{posteriordb}"],
    "going_on": ["{posteriordb}"],
    "refits": ["{posteriordb}"],
    "minibatches": [],
    "step": [],
    "uci": ["{uci}"],
    "paper_claims": [],
}


def provenance():
    libraries = ("jax", "blackjax", "numpyro")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in libraries)
    return (
        f"Measured on {os.cpu_count()} {platform.machine()} cores, with Python "
        f"{platform.python_version()}, {versions}."
    )


def run(name, folders, output):
    """Whether it ran to its end. If not, its last table stays."""
    arguments = [argument.format(**folders) for argument in BENCHMARKS[name]]
    command = [sys.executable, HERE / f"{name}.py", *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    print(done.stdout)
    if done.returncode == 0:
        text = f"# {name}\n\n{provenance()}\n\n{done.stdout.strip()}\n"
        (output / f"{name}.md").write_text(text, "utf-8")
    return done.returncode == 0


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    parser.add_argument("--posteriordb", type=Path, help="the top folder of a clone")
    parser.add_argument("--uci", type=Path, help="a folder of regression tables")
    parser.add_argument(
        "--output", type=Path, help="for tables and figures, if not docs/"
    )
    args = parser.parse_args(arguments)
    if unknown := {*args.names} - {*BENCHMARKS}:
        parser.error(f"{sorted(unknown)} are unknown. Choose from {[*BENCHMARKS]}.")
    names = [name for name in BENCHMARKS if name in (args.names or BENCHMARKS)]
    folders = {"posteriordb": args.posteriordb, "uci": args.uci}
    for option, folder in folders.items():
        needy = [name for name in names if f"{{{option}}}" in BENCHMARKS[name]]
        if needy and not (folder and folder.is_dir()):
            parser.error(f"{needy} need a folder. Pass --{option}, or name others.")
    output, folders["figures"] = (
        args.output or DOCS / n for n in ("tables", "figures")
    )
    output.mkdir(parents=True, exist_ok=True)
    if failed := [name for name in names if not run(name, folders, output)]:
        raise SystemExit(f"These failed, with the errors above: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
