"""What runs on the devices and hosts during one run: steps, scoring and checkpoints."""
