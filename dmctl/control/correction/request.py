"""Checking a request for a run, so that a bad one fails the call and starts no job."""

from collections.abc import Sequence

from dmctl.control.correction import rescaling, sensorless
from dmctl.control.correction.messages import EXTERNAL, MAX_MODES, BasisName, Corrected
from dmctl.control.correction.sensorless import Search
from dmctl.control.correction.session import LAYER, Session
from dmctl.control.correction.source import Source
from dmctl.control.correction.space import Space
from dmctl.control.jobs import Job
from dmctl.control.layers import Layer
from dmctl.control.mirror import BenchMirror
from dmctl.control.rig import Rig
from dmctl.errors import InputError
from dmctl.optics.modes import Mode, orders_up_to

_DEFAULT_ORDER = 4
_HIGHEST_ORDER = 20
_MOST_RESCALED = 12


def orders_of(
    max_order: int | None, modes: Sequence[tuple[int, int]] | None, search_ratio: bool
) -> list[tuple[int, int]]:
    if modes is not None and max_order is not None:
        raise InputError("max_order and modes both choose the modes. Give one of them.")
    if modes is None and max_order is None and search_ratio:
        return [(4, 0)]
    if modes is None:
        return orders_up_to(max_order or _DEFAULT_ORDER)
    orders = list(dict.fromkeys((mode.n, mode.m) for mode in (Mode(n, m) for n, m in modes)))
    if not all(1 <= n <= _HIGHEST_ORDER for n, _ in orders):
        raise InputError(f"A run takes modes with n from 1 to {_HIGHEST_ORDER}. Leave others out.")
    return orders


def start(
    rig: Rig,
    sensor: str | None,
    names: Sequence[str] | None,
    search: Search,
    *,
    hold_focus: bool | None,
    basis: BasisName,
    timeout_s: float,
) -> Job:
    mirrors = _mirrors(rig, names)
    _check_options(search, basis, len(mirrors))
    if sensor == EXTERNAL:
        source = Source.external(timeout_s)
    else:
        source = Source.of(rig, rig.sensor(sensor, "photodiode", "two_photon"))
    hold_focus = source.holds_focus if hold_focus is None else hold_focus
    search = search.holding_focus() if hold_focus else search
    shapes = [(n, m, 1.0) for n, m in search.orders]
    if search.search_ratio:
        shapes = rescaling.probe_shapes(search.orders)

    def work(job: Job) -> Corrected:
        space = Space(
            {mirror.name: mirror.solver for mirror in mirrors},
            shapes,
            fibre=source.fibre,
            hold_focus=hold_focus,
            orthogonal=basis == "orthogonal",
        )
        session = Session(rig, job, space, search.method, source.name, source.unit)
        with session.recording():
            return sensorless.run(session, source, search)

    job = rig.start("correct", work)
    job.mailbox = source.mailbox
    return job


def _mirrors(rig: Rig, names: Sequence[str] | None) -> list[BenchMirror]:
    if names is None:
        calibrated = [name for name, each in rig.mirrors.items() if each.calibration is not None]
        names = calibrated or list(rig.mirrors)
    mirrors = [rig.mirror(name) for name in dict.fromkeys(names)]
    for mirror in mirrors:
        mirror.require_working()
        mirror.replacing(LAYER, Layer(mirror.pupil.calibration.flat))  # calibrated, and has room
    return mirrors


def _check_options(search: Search, basis: BasisName, mirrors: int) -> None:
    if search.method == "model" and (basis != "orthogonal" or search.probe_rad is not None):
        raise InputError(
            "The model method chooses its own probes. Leave out basis and probe_rad, "
            "or choose the method 2n+1, scan or spgd."
        )
    if search.points != 3 and search.method != "scan":
        raise InputError("Only the method scan takes points. Choose that, or leave them out.")
    if search.search_ratio and search.method != "model":
        raise InputError("search_ratio needs the method model. Leave the method out.")
    if search.search_ratio and mirrors > 2:
        raise InputError("search_ratio plans for one mirror or two. Name them in mirrors.")
    if len(search.orders) > (most := _MOST_RESCALED if search.search_ratio else MAX_MODES):
        raise InputError(
            f"That is {len(search.orders)} modes, over the limit of {most}. Use fewer."
        )
