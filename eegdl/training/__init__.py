"""Lightning training, batches, augmentation and devices."""
