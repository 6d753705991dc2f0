"""The shader for layers, cuts and light, put together for one look and given its numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from vispy import gloo

from voxkit.preview.program import joined_source, set_rows
from voxkit.rendering.cpu.march_layers import DENSE, NEARLY_OPAQUE
from voxkit.rendering.prepare import layer_records as columns
from voxkit.rendering.prepare.layer_records import LayerOptics, Light, Regions
from voxkit.rendering.prepare.layer_tables import LayerTables
from voxkit.rendering.prepare.quantizer import FIRST_LABEL


def _calls(rows: Sequence[Sequence[object]]) -> str:
    return " ".join(f"DO({', '.join(str(part).lower() for part in (n, *row))})" for n, row in enumerate(rows))


def layers_source(optics: LayerOptics, regions: Regions, soft: bool) -> str:
    bits = regions.rows[:, columns.REGION_BIT].tolist()
    fields = [
        (
            *(f"voxels{max(n, 0)}" for n in (values, shape, labels)),
            labels >= 0,
            bit.bit_length() - 1,
            how,
            *map(bool, rest),
        )
        for values, shape, labels, bit, how, *rest in optics.fields.tolist()
    ]
    parts = [
        (first, stop, bit.bit_length() - 1, bool(keeps), bool(faces), bits.index(bit) == n)
        for n, (first, stop, bit, keeps, faces) in enumerate(regions.rows.tolist())
    ]
    constants = {name: getattr(columns, name) for name in ("SKY", "SUN", "GLEAM", "SHADOW_BIAS")} | {
        "FIRST_LABEL": float(FIRST_LABEL),
        "INTERPOLATION": "LINEAR",
        "TRUE_COLOR": 0,
        "NORMALIZE": int(optics.normalize),
        "FADING": f"{optics.fading:.6f}",
        "NEGLIGIBLE": f"{optics.negligible:.6f}",
        "NEARLY_OPAQUE": NEARLY_OPAQUE,
        "DENSE": DENSE,
        "SOFT": int(soft),
        "FIELDS": len(fields),
        "REGIONS": len(parts),
        "LAYERS": len(set(bits)),
        "EACH_FIELD(DO)": _calls(fields),
        "EACH_REGION(DO)": _calls(parts),
    }
    uniforms = [f"sampler3D voxels{n}" for n in range(optics.channels)] + [f"vec4 sides[{len(regions.planes)}]"]
    uniforms += [f"vec4 maps[{len(fields) + 1}]", f"vec3 limits[{len(fields) + 1}]"]  # vispy takes [1] for no array
    return joined_source(constants, uniforms, "layers")


def set_layers(program: Any, tables: LayerTables, regions: Regions, textures: Sequence[Any]) -> None:
    optics, full = tables.optics, 255 if tables.cells.quantizer.narrow else 65535
    colors, sums = np.concatenate([optics.colors, optics.faces]), optics.integrals.view(np.float32)
    program["tables"] = gloo.Texture2D(colors, internalformat="rgba16", interpolation="nearest")
    pairs = np.stack([sums[:, :-1], np.diff(sums)], axis=-1)
    program["integrals"] = gloo.Texture2D(pairs, format="rg", internalformat="rg32f", interpolation="nearest")
    program["size"] = textures[0].shape[:3]
    for number, texture in enumerate(textures):
        program[f"voxels{number}"] = texture
    maps = np.pad(optics.maps * [full, 1, full, 1, full, 1, 1], [(0, 1), (0, 0)])
    set_rows(program, maps=maps[:, :4], limits=maps[:, 4:], sides=regions.planes)


def set_light(program: Any, light: Light, texture: Any) -> None:
    """`texture` has 16-bit bands, since some drivers would round what they interpolate to 8 bits."""
    shares = np.stack([light.cells & 255, light.cells >> 8] * 2, axis=-1) * np.uint16(257)
    texture.set_data(shares)
    program["light"], program["light_size"], program["light_last"] = texture, light.cells.shape, light.last
    set_rows(program, to_cell=light.to_cell, from_view=light.from_view, toward=light.toward)
