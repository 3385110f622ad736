"""The physics behind the mixers: operator algebra, the Yang-Baxter equation and free fermions."""
