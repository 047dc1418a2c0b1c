"""Mean shapes of mosquito wings, and their concentrations, by the complex Watson law.

Landmarks in the plane are complex numbers. With position and size taken out, a rotation is a common
phase, which the law ignores. So its axis is the full Procrustes mean shape.

Data: 18 landmarks on 127 wings, from Rohlf and Slice, Systematic Zoology 39 (1990), as the package
ktch ships them.
"""

import numpy as np
import pandas as pd
from installed_data import data_file
from matplotlib.figure import Figure
from scipy.linalg import helmert

import numpyro_watson as nw

FOLDER = "ktch/datasets/data/landmark_mosquito_wings"
GENERA = ["AE", "CX", "PS", "AN"]  # the file's codes for those with over ten wings


def read_wings() -> tuple[np.ndarray, np.ndarray]:
    """The landmarks (wings, 18), and each wing's genus."""
    points, wings = (
        pd.read_csv(data_file("ktch", f"{FOLDER}/{part}_landmark_mosquito_wings.csv"))
        for part in ("data", "meta")
    )
    return (points["x"] + 1j * points["y"]).to_numpy().reshape(len(wings), -1), wings["genus"]


def main(picture: str = "wing_shapes.png") -> dict[str, nw.WatsonFit]:
    landmarks, genus = read_wings()
    contrasts = helmert(landmarks.shape[1])  # 17 of them, which a shift does not change
    z = landmarks @ contrasts.T
    z /= np.linalg.norm(z, axis=1, keepdims=True)

    def as_drawn(shape: np.ndarray) -> np.ndarray:
        """Turned to lie nearest the first wing."""
        return (shape * np.exp(1j * np.angle(shape.conj() @ z[0]))[..., None]) @ contrasts

    overall = as_drawn(np.asarray(nw.fit_watson(z, family="complex_watson", kind="bipolar").loc))
    figure, fits = Figure(figsize=(11, 4.6), layout="constrained"), {}
    for ax, code in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, GENERA, strict=True):
        own = z[genus == code]
        fit = fits[code] = nw.fit_watson(own, family="complex_watson", kind="bipolar")
        title = f"{code}: {len(own)} wings, κ = {fit.concentration:.0f}"
        print(title)
        for shape, style in [
            (as_drawn(own).ravel(), {"s": 4, "color": "C0", "alpha": 0.4, "label": "wings"}),
            (overall, {"marker": "+", "color": "black", "label": "mean of all 127"}),
            (as_drawn(np.asarray(fit.loc)), {"s": 14, "color": "C3", "label": "mean of the genus"}),
        ]:
            ax.scatter(shape.real, shape.imag, **style)
        ax.set(title=title, aspect=1, xticks=[], yticks=[])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(picture, dpi=100)
    return fits


if __name__ == "__main__":
    main()
