"""What a Riccati equation supplies to the course."""

from hodlr._pipeline.riccati.forms import forms
from hodlr._pipeline.riccati.routes import RICCATI_METHODS, routes, solver

__all__ = ["RICCATI_METHODS", "forms", "routes", "solver"]
