"""Installs the last commit from a wheel and from a git URL, and runs the command outside it."""

import shutil
import subprocess
import tempfile
import venv
from functools import partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]


def check(folder: Path) -> None:
    run = partial(subprocess.run, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    venv.create(folder / "env", with_pip=True)
    pip, command = folder / "env/bin/pip", folder / "env/bin/numpyro-watson"
    shutil.copy(ROOT / "examples/simulated_joints.csv", folder / "joints.csv")
    np.savetxt(folder / "genes.txt", np.random.default_rng(0).normal(size=(40, 6)))
    url = "git+" + ROOT.as_uri().replace("///", "//localhost/")  # older pip needs a host
    run([pip, "wheel", "-q", "--no-deps", url])
    (wheel,) = folder.glob("*.whl")

    run([pip, "install", "-q", wheel])
    bare = run([command, "sets", "joints.csv"], check=False, stderr=subprocess.PIPE, text=True)
    print(f"without the extra, status {bare.returncode}: {bare.stderr}", end="")
    for source in (f"{wheel}[io]", f"numpyro-watson[io] @ {url}"):
        run([pip, "uninstall", "-qy", "numpyro-watson"])
        run([pip, "install", "-q", source])
        for subcommand, table in [("sets", "joints.csv"), ("cluster", "genes.txt")]:
            picture = folder / "picture.png"
            run([command, subcommand, table, "--no-cache", "--picture", picture])
            print(f"{subcommand} drew {picture.stat().st_size} bytes, from {source}")
            picture.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(Path(name))
