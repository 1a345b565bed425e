"""The error for a full disk or a damaged file."""


class StorageError(OSError):
    """Arrays could not be stored, or did not come back as they were stored. The message says what to do."""
