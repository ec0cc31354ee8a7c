"""Files and jobs."""
