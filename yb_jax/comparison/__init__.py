"""Many runs: what to run, where to run it, and what the results say."""
