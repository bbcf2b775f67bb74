"""The `dmctl` command. A command's module imports what is heavy only when the command runs."""

import io
import sys
from collections.abc import Callable

import typer

from dmctl.cli import calibration, correction, daemon, demo, importing, panel, planning, setup
from dmctl.errors import CalibrationError, DmctlError, InputError

COMMANDS: dict[str, Callable[..., None]] = {
    "demo": demo.demo,
    "init": setup.init,
    "doctor": setup.doctor,
    "emulate": setup.emulate,
    "serve": daemon.serve,
    "status": daemon.status,
    "set": daemon.set_modes,
    "call": daemon.call,
    "calibrate": calibration.calibrate,
    "check": calibration.check,
    "reference": calibration.reference,
    "relax": calibration.relax,
    "measure-beam": calibration.measure_beam,
    "import": importing.import_file,
    "plan": planning.plan,
    "beam-size": planning.beam_size,
    "correct": correction.correct,
    "plot-run": correction.plot_run,
    "figures": planning.figures,
    "panel": panel.panel,
    "keys": daemon.keys,
}

app = typer.Typer(
    help="Control deformable mirrors in a laser microscope. Start with: dmctl demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _name, _command in COMMANDS.items():
    app.command(_name)(_command)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input, and with 1 if a device, a file or the daemon failed."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page has no µ or −
            stream.reconfigure(errors="replace")
    try:
        app(arguments, prog_name="dmctl")
    except (DmctlError, ValueError, OSError) as error:
        print(f"dmctl: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | CalibrationError | ValueError) else 1)
