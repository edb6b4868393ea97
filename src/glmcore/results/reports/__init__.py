"""The reports, a file each, and what they share. They are written against `Fitted`."""
