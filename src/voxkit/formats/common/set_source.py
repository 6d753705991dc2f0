"""A source that is read from the files of a folder or a glob."""

from pathlib import Path
from typing import Any

from voxkit.core.location import Location
from voxkit.formats.common.file_source import FileSource


class SetSource(FileSource):
    """If it was opened as a folder, no output may go there: the next opening would take that for one of its files."""

    def __init__(self, path: Path, *arguments: Any, **keywords: Any) -> None:
        super().__init__(path, *arguments, **keywords)
        self._folder = path.absolute() if path.is_dir() else None

    @property
    def locations(self) -> tuple[Location, ...]:
        if not self._folder:
            return self.files
        return (self._folder, *(file for file in self.files if file.parent != self._folder or file.is_symlink()))
