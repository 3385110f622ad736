"""Results as statistics, tables and plots."""
