"""Framing a picture so that its annotations lie beside the specimen, not over it."""

from voxkit.rendering.legends import make_caption
from voxkit.rendering.lettering import LETTER_BAND, caption_boxes, letter_height
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera, View
from voxkit.rendering.scene.look import Look


def framed_camera(prepared: PreparedVolume, view: View, look: Look, size: tuple[int, int], turn: float = 0.0) -> Camera:
    """The view's camera, framed on what `look` shows and carried `turn` degrees around it."""
    corners = []
    # A scale bar alone has never moved the camera, and stored scenes rely on that.
    if not view.position and (any(caption := make_caption(prepared, look)) or look.letters):
        (width, height), letter = size, letter_height(size)
        boxes, gap = caption_boxes(caption, size, letter, look.scale_bar), letter * (LETTER_BAND * look.letters + 0.2)
        if look.letters:
            boxes += [(0, 0, width, 0), (0, height, width, height), (0, 0, 0, height)]
        for left, top, right, bottom in boxes:
            across = max(left - width / 2, width / 2 - right) - gap
            above, below = height / 2 - bottom - gap, top - height / 2 - gap
            corners.append((max(2 * across / width, 0), 2 * (above if above > 0 else -max(below, 0)) / height))
    return prepared.camera(view, look, size, turn, corners)
