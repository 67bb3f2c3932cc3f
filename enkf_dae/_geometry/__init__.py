"""The feasible set: which rows need multipliers, the way back onto it, and its nearest points."""
