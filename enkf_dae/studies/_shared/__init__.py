"""What several studies use: tables, sweeps and fitted rates."""
