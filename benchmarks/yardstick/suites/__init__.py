"""Each module here lists its suites in SUITES."""
