"""What every layer uses: input checks, rounding levels, small algebra, memory and counters."""
