"""Users' files, calendars, and the run's stores."""
