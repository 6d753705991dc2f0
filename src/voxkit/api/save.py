"""Writing a source whose slices are computed as they are read, to any format or to a store, in bounded memory."""

from collections.abc import Callable

from voxkit.codecs.registry import make_options
from voxkit.compression.pipeline import write_store
from voxkit.core.location import Location, is_store_name, local
from voxkit.core.source import Source
from voxkit.formats.registry import find_writer
from voxkit.output.staging import Stage
from voxkit.runtime.resources import current, using
from voxkit.store.registry import make_sink


def find_saver(dest: Location) -> Callable[[Source, Stage], None]:
    """What writes a source in the format that `dest` names. A store is lossless, with the default codec."""
    write = None if is_store_name(dest) else find_writer(local(dest))

    def save(source: Source, stage: Stage) -> None:
        source.serial = True  # it has threads of its own, and gives them half of the memory
        with using(current().claiming(current().limit // 2)):
            if write:
                write(source, stage.path)
            else:
                write_store(source, make_sink(stage), make_options())

    return save
