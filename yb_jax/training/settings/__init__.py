"""What defines a run: its config, the recipes, the mixer and the model."""
