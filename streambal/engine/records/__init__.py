"""Records on their way in and out: batches, what their fields mean, and the fields that are added."""
