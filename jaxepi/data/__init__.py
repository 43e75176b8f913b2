"""Getting data in: files, calendars and the published data sets."""
