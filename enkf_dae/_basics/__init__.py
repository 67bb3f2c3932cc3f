"""Checks, small algebra and the machine. The names that every layer uses are imported from here."""

from .caveats import LASTING, LOUD, REMARKS, Caveat, Code
from .checks import Array
from .errors import BadFlow, BadValue, Failure, OutOfBudget, OutOfTime, TooManyFailures, release_frames
from .machine.memory import require_memory
from .names import Names, checked_names, name_of, named, unknowns_axis
from .rounding import ACCUMULATED, CLEAR, EPS, INDEPENDENT, MEMBER_ROUNDING, ROUNDING, SINGLE_PRECISION, TINY
from .text import for_csv, for_figure, listed
from .work import Stats, count_factorizations, total
