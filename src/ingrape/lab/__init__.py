"""From a device to its model, and from the model's pulse to the device's."""

from ._calibration.session import Calibration, calibrate
from ._fitting.fit import fit

__all__ = ["Calibration", "calibrate", "fit"]
