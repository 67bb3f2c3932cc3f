"""The one way in for a user's arrays: `take` settles their labels, masks, units and type."""

from .axes import Axis, Rule, flattened, order_of
from .given import Given, detached, entries, is_sequence, read
from .take import take
from .units import text_of
