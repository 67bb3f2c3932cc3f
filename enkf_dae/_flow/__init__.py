"""The paper's differential-algebraic equation. `equations` states it."""
