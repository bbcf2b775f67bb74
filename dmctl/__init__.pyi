from .control.controller import Controller as Controller
from .control.planning.beam_size import advise_beam as advise_beam
from .control.planning.messages import MapRequest as MapRequest
from .errors import DmctlError as DmctlError
from .optics.modes import Mode as Mode
from .service.client import Client as Client
from .service.daemon import Daemon as Daemon
