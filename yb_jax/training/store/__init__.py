"""What a run leaves on disk: its folder and its result, and how it resumes."""
