"""Open braindecode's pretrained models, as backbones under a new head."""
