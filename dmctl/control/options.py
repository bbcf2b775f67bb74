"""Choices and limits that verbs name. Clients import this, so nothing heavy loads with it."""

from typing import Literal

Edge = Literal["zero", "free"]
OnLimit = Literal["fit", "refuse"]

MAX_LAYERS = 32
MAX_MODES = 500
