// Compositing from front to back, for the modes `composite` and `isosurface`.

uniform float face_steps;  // how deep a cut face stays unshaded

// The channels' colours added up, and their joint opacity.
vec4 matter_at(vec3 point) {
    vec4 sum = vec4(0.0);
#define ADD(voxels, map) sum = joined(sum, look_up(map, table_entry(map, value_at(voxels, point))));
    EACH_CHANNEL(ADD)
    return finished(sum);
}

// Each channel's cosine times its opacity, and the opacity.
vec2 channel_facing(sampler3D voxels, vec4 map, vec3 point) {
    return look_up(map, table_entry(map, value_at(voxels, point))).a * vec2(facing(voxels, map, point), 1.0);
}

vec3 lit(vec4 matter, vec3 point) {
    vec2 sum = vec2(0.0);
#define FACE(voxels, map) sum += channel_facing(voxels, map, point);
    EACH_CHANNEL(FACE)
    float cosine = sum.x / max(sum.y, 1e-6);
    return matter.rgb * (AMBIENT + DIFFUSE * cosine) + SPECULAR * pow(max(cosine, 1e-3), 16.0) * matter.a;
}

vec4 cast_ray(vec2 pixel) {
    Ray ray = aim(pixel);
    if (ray.last < 0.0) return vec4(0.0);
    vec4 color = vec4(0.0);
    float unshaded = 0.0;
    for (float steps = 0.0; steps <= ray.last && color.a < 1.0 - CLEAR_ENOUGH; steps++) {
        vec4 matter = matter_at(along(ray, steps));
#if SHADING
        if (steps == 0.0 && matter.a > 0.0) unshaded = face_steps;
        // Empty space has a loop of its own, so that no ray pays there for the lighting of those beside it.
        while (matter.a == 0.0 && steps < ray.last) matter = matter_at(along(ray, ++steps));
        if (steps >= unshaded) matter.rgb = lit(matter, along(ray, steps));
#endif
        color += (1.0 - color.a) * matter;
    }
    return color;
}
