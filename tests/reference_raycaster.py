"""The rules of docs/internals/raycasting.md in numpy and scipy: every sample of every ray, with no skipping."""

import itertools

import numpy as np
from scipy import ndimage


def _catmull_rom(distance):
    d = abs(distance)
    return np.where(d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2)


def interpolate(data, points, interpolation):
    """`points` is (3, ...), by index. Beyond the volume its outermost voxels repeat."""
    below = np.floor(points)
    if interpolation == "cubic":
        padded, first = np.pad(data.astype(float), 2, "edge"), below.astype(int) + 1
        weights = [_catmull_rom(points - below + 1 - tap) for tap in range(4)]
        return sum(
            weights[k][0] * weights[j][1] * weights[i][2] * padded[first[0] + k, first[1] + j, first[2] + i]
            for k, j, i in itertools.product(range(4), repeat=3)
        )
    if interpolation == "cosine":
        points = below + (1 - np.cos(np.pi * (points - below))) / 2
    return ndimage.map_coordinates(data.astype(float), points, order=interpolation != "nearest", mode="nearest")


def _rays(camera, size):
    forward = np.subtract(camera.target, camera.position)
    right = np.cross(camera.up, forward)
    axes = np.array([v / np.linalg.norm(v) for v in (forward, right, np.cross(right, forward))])
    y, x = np.indices(size[::-1]).reshape(2, -1, 1)
    across = (x - (size[0] - 1) / 2) * axes[1] + (y - (size[1] - 1) / 2) * axes[2]
    across *= 2 * np.tan(np.radians(camera.fov / 2)) / size[1]
    if camera.orthographic:
        return camera.position + across * np.linalg.norm(forward), axes[0] + 0 * across, axes[0]
    return camera.position + 0 * across, (axes[0] + across) / np.linalg.norm(axes[0] + across, axis=1)[:, None], axes[0]


def _colors(transfer, values):
    return np.stack([np.interp(values, transfer[:, 0], column) for column in transfer.T[1:]], axis=-1)


def _traced(shares, step, threshold, translucency, smoothing):
    smooth = ndimage.gaussian_filter1d(
        shares, smoothing / step, mode="nearest", radius=int(np.ceil(2.5 * smoothing / step))
    )
    counted = smooth[np.argmax(smooth > threshold) :] if (smooth > threshold).any() else np.zeros(1)
    return np.average(counted, weights=translucency ** (step * np.arange(len(counted))))


def raycast(data, spacing, camera, size, transfer, *, mode="composite", interpolation="linear", step=1.0, **more):
    """(height, width, 3) floats up to 255, of one (z, y, x) channel on black."""
    transfer, spacing = np.array(transfer, float), np.array(spacing, float)
    origins, directions, forward = _rays(camera, size)
    origins, directions = origins / spacing, directions * step * abs(spacing).min() / spacing + 1e-30
    top = np.array(data.shape) - 1
    walls = np.stack([-origins / directions, (top - origins) / directions])
    enter, leave = walls.min(axis=0).max(axis=1).clip(0), walls.max(axis=0).min(axis=1)
    steps = np.arange(int((leave - enter).max()) + 2)
    inside = (steps <= (leave - enter + 1e-3)[:, None]) & (leave >= enter)[:, None]
    points = origins[:, None] + directions[:, None] * (enter[:, None] + steps)[..., None]
    points = np.moveaxis(points.clip(0, top), 2, 0)
    values = interpolate(data, points, interpolation)
    if mode in ("composite", "isosurface"):
        samples = _colors(transfer, values)
        colors, opacities = samples[..., :3], (1 - (1 - samples[..., 3]) ** step) * inside
        if mode == "isosurface":
            colors, opacities = _colors(transfer, more["threshold"])[:3], (values >= more["threshold"]) * inside * 1.0
        if more.get("shading"):
            slopes = np.stack(np.gradient(np.pad(data.astype(float), 1, "edge")), axis=-1)[1:-1, 1:-1, 1:-1]
            slopes, faint = 2 * slopes * abs(spacing).min() / spacing, (np.ptp(transfer[:, 0]) * 8 / 4095) ** 2
            cosines = np.sqrt(((slopes @ forward) ** 2 + faint) / ((slopes**2).sum(axis=3) + faint))
            weights = np.minimum((slopes**2).sum(axis=3) + faint, 32**2 * faint)
            cosine = interpolate(cosines * weights, points, "linear") / interpolate(weights, points, "linear")
            cosine = cosine[..., None]
            on_face = ((opacities[:, :1] > 0) & (steps * step < 6) & (mode == "isosurface"))[..., None]
            colors = np.where(on_face, colors, colors * (0.25 + 0.75 * cosine) + 0.15 * cosine**16)
        clear = np.cumprod(np.column_stack([np.ones(len(values)), 1 - opacities[:, :-1]]), axis=1)
        image = (colors * (opacities * clear)[..., None]).sum(axis=1)
    else:
        low, span = transfer[0, 0], np.ptp(transfer[:, 0])

        def traced(ray):
            options = ((more["threshold"] - low) / span, more["translucency"], more["smoothing"])
            return low + span * _traced(((ray - low) / span).clip(0, 1), step, *options)

        reduce = {"maximum": np.max, "mean": np.mean, "opacity": traced}[mode]
        results = _colors(
            transfer, [reduce(ray[keep]) if keep.any() else 0 for ray, keep in zip(values, inside, strict=True)]
        )
        image = results[:, :3] * results[:, 3:] * inside[:, :1]
    return 255 * image.clip(0, 1).reshape(size[1], size[0], 3)
