"""All that knows an earlier format of a config, model, run folder or study."""
