"""A finished run: loading, scoring, predicting and generating."""
