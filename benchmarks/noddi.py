"""The NODDI tutorial's model and fit, beside AMICO's. It needs `pip install dmri-amico`."""

import contextlib
import io
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import amico
import jax
import numpy as np
from amico.synthesis import NODDIExtraCellular, NODDIIntraCellular
from dipy.data import get_fnames
from timing import least_seconds, seconds

DOCS = Path(__file__).resolve().parents[1] / "docs"
UNWEIGHTED = 20  # s/mm²; AMICO takes the scan's first measurement, at 15, to have no weighting


def tutorial() -> dict[str, Any]:
    sys.path.append(str(DOCS))
    import run_pages

    return run_pages.run(DOCS / "tutorials" / "noddi.md").names


def compare_signals(page: dict[str, Any]) -> None:
    """AMICO's fibres lie along z, and its diffusivities are in mm²/s."""
    scheme = amico.scheme.Scheme(np.c_[page["g"], 1000 * page["b"]])
    print("dispersion index, and the largest difference in the signal")
    for dispersion in (0.03, 0.1, 0.3, 0.6, 0.9):
        kappa, along = 1 / np.tan(np.pi / 2 * dispersion), page["ALONG"] / 1000
        sticks = NODDIIntraCellular(scheme).get_signal(along, kappa)
        between = NODDIExtraCellular(scheme).get_signal(along, kappa, 0.6)
        ours = page["noddi"](np.eye(3)[2], dispersion, 0.6, 0.0)
        print(f"  {dispersion:4} {abs(0.6 * sticks + 0.4 * between - ours).max():.0e}")


def prepare_amico(page: dict[str, Any], folder: str) -> Any:
    np.savetxt(f"{folder}/scheme", np.c_[page["g"], 1000 * page["b"]])
    amico.setup()
    study = amico.Evaluation(folder, output_path=folder)
    study.load_data(str(get_fnames(name="small_101D")[0]), "scheme", b0_thr=UNWEIGHTED)
    study.set_model("NODDI")
    study.generate_kernels()
    study.load_kernels()
    return study


def main() -> None:
    page = tutorial()
    compare_signals(page)
    ours = partial(page["fit_voxels"], page["signals"])
    jax.clear_caches()
    first = seconds(ours)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        studies = []
        preparing = seconds(lambda: studies.append(prepare_amico(page, folder)))
        own, other = least_seconds(ours, studies[0].fit)
    print(f"Ours: {first:.1f} s with compiling, then {own:.2f} s")
    print(f"AMICO: {preparing + other:.1f} s with its dictionary, then {other:.2f} s")

    found = studies[0].RESULTS
    (inside, dispersion, free), axis = found["MAPs"].reshape(-1, 3).T, found["DIRs"].reshape(-1, 3)
    gap, correlation = page["dispersion"] - dispersion, np.corrcoef(page["dispersion"], dispersion)
    print(
        f"The indices correlate by {correlation[0, 1]:.3f}. The quartiles of ours less theirs are"
    )
    print(np.quantile(gap, [0.25, 0.5, 0.75]).round(3))
    is_far = abs(gap) > 0.1
    print(f"{is_far.sum()} differ by over 0.1, with free water {page['free'][is_far].round(2)}")
    theirs = jax.vmap(page["noddi"])(axis, dispersion, inside, free)
    theirs *= (np.vecdot(theirs, page["signals"]) / np.vecdot(theirs, theirs))[:, None]
    misfit = np.sqrt(np.mean((theirs - page["signals"]) ** 2, axis=1))
    print(f"Our residual is the smaller in {np.mean(page['misfit'] < misfit):.1%} of the voxels")


if __name__ == "__main__":
    main()
