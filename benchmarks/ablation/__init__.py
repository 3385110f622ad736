"""Our mixers, taken apart."""
