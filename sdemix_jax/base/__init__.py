"""What every folder needs: checks of arguments, warnings, dates, threads and safe writing."""
