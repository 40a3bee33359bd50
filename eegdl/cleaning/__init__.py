"""Finding failed electrodes and huge trials, and filling the electrodes in. None of it needs torch."""
