"""The findings of a check as one HTML page that needs no other file."""

import base64
import math
from collections.abc import Iterable
from html import escape
from importlib import resources
from string import Template

import numpy as np
from imageio.v3 import imwrite

from dmctl.arrays import Floats
from dmctl.calibration.findings import GOOD_MISMATCH, Findings, Measured, listed, torn_maps

_TILE_PIXELS = 48
_BLUE, _WHITE, _RED = (33, 102, 172), (247, 247, 247), (178, 24, 43)


def render(findings: Findings) -> str:
    page = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    problems, calibration = findings.problems(), findings.calibration
    facts = {
        "mirror": calibration.identity or "not recorded",
        "actuators": calibration.actuators,
        **{name: listed(getattr(calibration, name)) for name in ("dead", "stuck", "unseen")},
        "calibrated radius, mm": calibration.radius_mm if calibration.lengths_on_mirror else None,
        "voltage law": calibration.law,
        "settling, ms": calibration.settle_ms,
    }
    facts |= {key.replace("_", " "): note for key, note in calibration.notes.items()}
    return Template(page).substitute(
        mirror=escape(findings.mirror),
        mood="bad" if problems else "good" if findings.measured else "",
        verdict=escape(findings.verdict()),
        problems="".join(f"<li>{escape(problem)}</li>" for problem in problems),
        measured=_measured(findings.measured) if findings.measured else "",
        maps=_maps(findings),
        singular_values=_singular_values(findings),
        strokes=_strokes(findings),
        facts=_table(["", ""], ([key, fact] for key, fact in facts.items() if fact is not None)),
    )


def _measured(measured: Measured) -> str:
    span = float(np.nanmax(np.abs(measured.flat_rad))) or 1.0
    rows = (
        [
            f"({mode.n}, {mode.m})",
            *(f"{value:.3f}" for value in (mode.asked, mode.predicted, mode.measured)),
            f"{mode.mismatch:.1%}" + " ✗" * (mode.mismatch > GOOD_MISMATCH),
        ]
        for mode in measured.modes
    )
    return (
        f"<h2>Against the bench</h2><p>Measured with the sensor “{escape(measured.sensor)}”. "
        "Amplitudes are radians RMS. The mismatch compares whole shapes, measured against "
        "predicted.</p>"
        f'<div class="pair">{_table(["Mode", "Asked", "Predicted", "Measured", "Mismatch"], rows)}'
        f'<figure><img alt="The wavefront on the flat" src="{_png(measured.flat_rad / span)}">'
        f"<figcaption>On the flat: {measured.flat_rms_rad:.3f} rad RMS in the beam.<br>"
        f"Colours span ±{span:.2f} rad.</figcaption></figure></div>"
    )


def _maps(findings: Findings) -> str:
    """All maps are one picture, of which each tile shows its part."""
    calibration = findings.calibration
    every = math.ceil(max(calibration.measured.shape) / _TILE_PIXELS)
    maps = np.where(calibration.measured, calibration.maps_um, np.nan)[:, ::every, ::every]
    span = float(np.nanmax(np.abs(maps))) or 1.0
    count, rows, columns = maps.shape
    side = max(2, math.ceil(math.sqrt(count)))
    stack = np.full((side * side, rows, columns), np.nan)
    stack[:count] = maps / span
    sheet = stack.reshape(side, side, rows, columns).swapaxes(1, 2).reshape(side * rows, -1)
    faults = {
        index: name for name in ("dead", "stuck", "unseen") for index in getattr(calibration, name)
    }
    faults |= dict.fromkeys(torn_maps(calibration), "step")
    faults |= dict.fromkeys(findings.measured.changed if findings.measured else (), "changed")
    tiles = "".join(
        f'<div class="{faults.get(index, "")}" style="background-position:'
        f'{index % side / (side - 1):.3%} {index // side / (side - 1):.3%}">'
        f"{index} {faults.get(index, '')}</div>"
        for index in range(count)
    )
    return (
        f"<style>.maps div{{background-image:url({_png(sheet)});background-size:{side}00%;"
        f"aspect-ratio:{columns}/{rows}}}</style><p>Wavefront per unit of command, from blue at "
        f"−{span:.3g} µm to red at +{span:.3g} µm. x runs to the right and y down.</p>"
        f'<div class="maps">{tiles}</div>'
    )


def _singular_values(findings: Findings) -> str:
    shares = findings.singular_values / findings.singular_values[0]

    def height(share: float) -> float:
        return 10 - 45 * math.log10(max(share, 1e-4))

    grid = "".join(
        f'<path d="M55 {height(share):.0f}H790" stroke="#ddd"/>'
        f'<text x="48" y="{height(share) + 4:.0f}" text-anchor="end">{share:g}</text>'
        for share in (1, 0.1, 0.01, 0.001, 0.0001)
    )
    dots = "".join(
        f'<circle cx="{x:.1f}" cy="{height(share):.1f}" r="2.5"/>'
        for x, share in zip(np.linspace(62, 784, len(shares)), shares, strict=True)
    )
    cut = f'<path d="M55 {height(findings.regularisation):.0f}H790" class="cut"/>'
    return (
        f"<p>{(shares > findings.regularisation).sum()} of {len(shares)} independent shapes lie "
        "above the dashed line, below which the solve damps them. The strongest gives "
        f"{findings.singular_values[0]:.3g} rad RMS in the beam per unit of command.</p>"
        f'<svg viewBox="0 0 800 200" role="img" aria-label="A plot">{grid}{cut}{dots}</svg>'
    )


def _strokes(findings: Findings) -> str:
    rows: dict[str, list[str]] = {}
    for stroke in findings.strokes:
        cell = f"{stroke.amplitude_rad:.3g} rad ({stroke.fit_error:.0%})"
        rows.setdefault(f"({stroke.n}, {stroke.m})", []).append(cell)
    ratios = dict.fromkeys(f"Ratio {stroke.ratio:g}" for stroke in findings.strokes)
    return _table(["Mode", *ratios], ([mode, *cells] for mode, cells in rows.items()))


def _table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    def line(tag: str, cells: Iterable[object]) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    top = line("th", header) if any(header) else ""
    return f"<table>{top}{''.join(line('td', row) for row in rows)}</table>"


def _png(values: Floats) -> str:
    """Values from −1 to 1, blue to red and clear where NaN, as a data URL."""
    levels = np.rint(40 * np.nan_to_num(values)) / 40  # few colours compress well
    colours = [np.interp(levels, (-1, 0, 1), ends) for ends in np.transpose([_BLUE, _WHITE, _RED])]
    pixels = np.dstack([*colours, 255 * np.isfinite(values)]).astype(np.uint8)
    encoded = base64.b64encode(imwrite("<bytes>", pixels, extension=".png"))
    return f"data:image/png;base64,{encoded.decode()}"
