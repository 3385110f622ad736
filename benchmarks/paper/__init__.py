"""The controlled experiments of the paper, each as claims with thresholds."""
