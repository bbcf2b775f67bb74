from .bench import SimBench as SimBench
from .mirror import SimMirror as SimMirror
from .presets import PRESETS as PRESETS
from .presets import Preset as Preset
