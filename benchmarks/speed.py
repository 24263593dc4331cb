"""Run every benchmark of speed and memory, one after another. Give it a quiet machine.

python benchmarks/speed.py [--root-python PYTHON] [--plot FILE]
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--root-python", help="a Python with ROOT, for RDataFrame and TFractionFitter")
    parser.add_argument("--plot", metavar="FILE", help="draw time against count")
    arguments = parser.parse_args()
    root = ["--root-python", arguments.root_python] if arguments.root_python else []
    plot = ["--plot", arguments.plot] if arguments.plot else []
    one_thread = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    scripts = {
        "calls": plot,
        "fits": root,
        "large_models": [],
        "dense": [],
        "reweighting": [],
        "scaling": [],
        "reading": root,
        "toys": [],
    }
    scripts["workspaces"] = []
    for name, options in scripts.items():
        print(f"\n## {name}\n", flush=True)
        subprocess.run(
            [sys.executable, Path(__file__).with_name(f"{name}.py"), *options], check=True, env=one_thread
        )


if __name__ == "__main__":
    main()
