"""What a run must say about its result, beside its status."""

from enum import StrEnum, auto
from typing import NamedTuple


class Code(StrEnum):
    """The kinds of caveat. Saved files hold these names."""

    APPROXIMATE = auto()
    BUDGET_TOO_SMALL = auto()
    CALLBACK_VALUE = auto()
    COARSE_INTERPOLANT = auto()
    DRIFT = auto()
    EVALUATION_ERROR = auto()
    FAILED_RUNS = auto()
    FAILURE_FLAG = auto()
    FLATTENED = auto()
    IMPROPER = auto()
    LOOSE_FIT = auto()
    LOST_SPREAD = auto()
    MERGED = auto()
    MISSING_DIRECTIONS = auto()
    MISSING_VALUE_FLAG = auto()
    MULTIPLIER_ROUNDING = auto()
    NO_ERROR_CONTROL = auto()
    NOT_CONVERGED = auto()
    ON_BOUND = auto()
    OUTLIERS = auto()
    POOR_FIT = auto()
    PROJECTED_FLOW = auto()
    SEPARATE_MODES = auto()
    SINGULAR_POINT = auto()
    TOLERANCE_NOT_MET = auto()
    UNDETERMINED = auto()
    UNVERIFIED = auto()


#: These are raised as Python warnings too.
LOUD = {Code.BUDGET_TOO_SMALL, Code.CALLBACK_VALUE, Code.FLATTENED, Code.TOLERANCE_NOT_MET, Code.UNVERIFIED}
LOUD |= {Code.FAILURE_FLAG, Code.SINGULAR_POINT}
#: These concern the path so far, so they still apply after a run is resumed.
LASTING = {
    Code.COARSE_INTERPOLANT,
    Code.NO_ERROR_CONTROL,
    Code.PROJECTED_FLOW,
    Code.SINGULAR_POINT,
    Code.TOLERANCE_NOT_MET,
}
#: These call for no action. They stand in the message, and not among the warnings.
REMARKS = {Code.LOOSE_FIT, Code.MERGED}


class Caveat(NamedTuple):
    code: str
    text: str
