"""Many runs side by side: sweeps, tuning, statistics and reports."""
