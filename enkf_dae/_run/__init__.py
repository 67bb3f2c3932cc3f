"""What the verbs share: controls, records, budgets, checkpoints, progress and failure."""
