"""The run layer: the time loop, its stopping rules, its result and its checkpoints."""
