from .calibration import Calibration as Calibration
from .importers.recognise import import_calibration as import_calibration
