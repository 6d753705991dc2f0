"""Reading the scene that a picture carries."""

from pathlib import Path

from voxkit.core.errors import UsageError

PICTURES = (".png", ".tif", ".tiff")


def embedded_scene(path: Path, most: int) -> bytes | None:
    """None if it is longer than `most`."""
    import tifffile
    from PIL import PngImagePlugin

    from voxkit.formats.movie import SCENE_KEYWORD, SCENE_TAG

    with path.open("rb") as file:
        try:
            if path.suffix.lower() == ".png":
                text = PngImagePlugin.PngImageFile(file).info.get(SCENE_KEYWORD)
            else:
                text = tifffile.TiffFile(file).pages.first.tags.valueof(SCENE_TAG)
        except Exception:  # each library has many ways to say that a file is damaged
            text = None
    if not isinstance(text, str):
        raise UsageError(f"{path} carries no scene; give a picture as voxkit wrote it, or a scene file")
    return text.encode() if len(text) <= most else None
