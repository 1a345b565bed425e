"""The error for a full disk or a damaged file."""


class StorageError(OSError):
    """Arrays could not be stored, or did not come back as they were stored. The message says what to do."""

    @staticmethod
    def of_writing(path: object, reason: str) -> "StorageError":
        return StorageError(f"cannot write {path}: {reason}. Free some space, or give another scratch folder")
