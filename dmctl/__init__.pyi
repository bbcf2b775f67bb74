from .errors import DmctlError as DmctlError
from .optics.modes import Mode as Mode
