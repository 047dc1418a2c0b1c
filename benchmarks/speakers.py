"""Separate two speakers in simulated rooms, and match the bins beside pb_bss's aligner."""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import numpyro_watson as nw

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from two_speakers import STFT, simulate

ROOMS = [((20, 130), 0.2), ((70, 110), 0.2), ((200, 300), 0.35), ((0, 170), 0.5), ((250, 310), 0.3)]


@partial(jax.jit, static_argnums=(0, 1))
def masks_for(family: str, size: int, z: jax.Array) -> jax.Array:
    def one_bin(key: jax.Array, z: jax.Array) -> jax.Array:
        options = {"num_restarts": 2, "num_swaps": 0, "tol": 1e-4}
        return nw.fit_mixture(key, z, size, family=family, **options).responsibilities(z)

    return jax.vmap(one_bin)(jax.random.split(jax.random.key(0), len(z)), z)


def main() -> None:
    from pb_bss.permutation_alignment import DHTVPermutationAlignment

    theirs = DHTVPermutationAlignment.from_stft_size(512)
    scenes = [simulate(*room) for room in ROOMS]
    print("family                   K  unmatched    ours  pb_bss  worst gap, dB")
    for family, size in (("complex_watson", 2), *(("complex_angular_gaussian", k) for k in (2, 3))):
        ratios = []
        for scene in scenes:
            masks = np.asarray(
                masks_for(family, size, STFT.stft(scene.recording).transpose(1, 2, 0))
            )
            ours = np.take_along_axis(masks, nw.match_responsibilities(masks)[:, None], axis=2)
            aligned = theirs(masks.transpose(2, 0, 1)).transpose(1, 2, 0)
            ratios.append(list(map(scene.separation, (masks, ours, aligned))))
        means, gap = np.mean(ratios, axis=0), np.diff(ratios)[:, 1].max()
        print(f"{family:25}{size}{means[0]:11.1f}{means[1]:8.1f}{means[2]:8.1f}{gap:11.1f}")


if __name__ == "__main__":
    main()
