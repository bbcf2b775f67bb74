from .modes import Mode as Mode
