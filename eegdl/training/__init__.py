"""Train networks through Lightning, with their batches, augmentations and devices."""
