"""The parts of the other packages that are public as they stand."""

from estimator.filters.comparison.custom.interface import CustomFilter
from estimator.forecast.result import Forecast, PowerLimits
from estimator.results import Estimate, Estimates, Event, StandingFault
from simulator.pack import Pack
from simulator.recording import Incident, Recording
from simulator.runs import simulate, simulate_current
from simulator.truth import CellTruth, Reading, Truth
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.reading.reader import read_log
from twin.logs.writing import write_log
from twin.models.battery_state import BatteryState
from twin.models.model import Model
from twin.models.model_file import load_model, save_model

__all__ = [
    "BatteryState",
    "CellTruth",
    "CustomFilter",
    "Estimate",
    "Estimates",
    "Event",
    "Forecast",
    "Incident",
    "Log",
    "Model",
    "Pack",
    "PacktwinError",
    "PowerLimits",
    "Reading",
    "Recording",
    "StandingFault",
    "Truth",
    "load_model",
    "read_log",
    "save_model",
    "simulate",
    "simulate_current",
    "write_log",
]
