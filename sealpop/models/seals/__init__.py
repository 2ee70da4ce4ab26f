"""The seal models: their rates, sub-processes, presets and model files."""
