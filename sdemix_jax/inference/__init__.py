"""The prior and the three algorithms. They see only each subject's evidence."""
