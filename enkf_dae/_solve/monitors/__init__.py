"""What the time loop asks after each step. A monitor answers, and only the loop acts."""
