"""Two people who speak at once in a simulated room, as six microphones hear them.

The voices are cut from the sample conversation in the package pyannote.audio (CNRS, MIT licence).
"""

from typing import NamedTuple

import numpy as np
import pyroomacoustics
from installed_data import data_file
from scipy import signal
from scipy.io import wavfile

RATE, SECONDS = 8000, 6
# The times, in seconds, at which each of the two speaks alone.
TURNS = [(11.1, 14.4), (18.7, 21.5)], [(21.8, 27.8)]
STFT = signal.ShortTimeFFT.from_window("hann", RATE, 512, 384)


class Scene(NamedTuple):
    recording: np.ndarray  # (microphones, samples)
    voices: np.ndarray  # (2, samples): each speaker alone, at the first microphone

    def separation(self, masks: np.ndarray) -> float:
        """The mean signal-to-distortion ratio in dB, for masks (bins, frames, K) in any order."""
        spectra = np.moveaxis(masks, 2, 0) * STFT.stft(self.recording[0])
        errors = STFT.istft(spectra, k1=self.voices.shape[1])[:, None] - self.voices
        ratios = np.sum(self.voices**2, axis=1) / np.sum(errors**2, axis=2)
        return float(10 * np.log10(ratios.max(axis=0)).mean())


def simulate(bearings: tuple[float, float] = (20, 130), reverberation: float = 0.2) -> Scene:
    """Place the speakers 1.3 m from a ring of microphones, at these `bearings` in degrees."""
    rate, sound = wavfile.read(data_file("pyannote.audio", "pyannote/audio/sample/sample.wav"))
    size, centre = [6, 5, 3], np.array([2.9, 2.4, 1.4])
    absorption, order = pyroomacoustics.inverse_sabine(reverberation, size)
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, RATE, materials=walls, max_order=order)
    for turns, angle in zip(TURNS, np.radians(bearings), strict=True):
        voice = np.concatenate([sound[int(start * rate) : int(end * rate)] for start, end in turns])
        voice = signal.resample_poly(voice / voice.std(), RATE, rate)
        room.add_source(centre + 1.3 * np.array([np.cos(angle), np.sin(angle), 0.1]), signal=voice)
    ring = pyroomacoustics.circular_2D_array(centre[:2], 6, 0, 0.1)
    room.add_microphone_array(np.vstack([ring, np.full(6, centre[2])]))
    apart = room.simulate(return_premix=True)[..., : SECONDS * RATE]
    noise = 0.03 * apart.std() * np.random.default_rng(0).normal(size=apart.shape[1:])
    return Scene(apart.sum(axis=0) + noise, apart[:, 0])
