"""Who gets which arm: experiments, workers, and blocks."""
