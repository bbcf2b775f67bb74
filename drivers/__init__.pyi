from .drive import Drive as Drive
from .limits import Limits as Limits
from .mirror import Mirror as Mirror
from .sensors import Camera as Camera
from .sensors import Frame as Frame
from .sensors import Photodiode as Photodiode
from .sensors import Shutter as Shutter
