"""The reference figures, like the paper, give amplitudes in the peak norm."""

from dmctl.optics import Mode
from dmctl.optics.modes import peak_per_rms


def peak(n, m, ratio=1.0, amplitude=1.0):
    return Mode(n, m, amplitude / peak_per_rms(n, m), ratio)


def peak_amplitudes(modes):
    return [mode.amplitude * peak_per_rms(mode.n, mode.m) for mode in modes]
