// Values, colours and lighting between voxels, as in rendering/cpu/interpolation.py.
//
// A channel is its 3D texture and four numbers, its `map`: table entry = value * map.x + map.y; map.z is the entry
// that ends the dim outer layer in opacity tracing; map.w is the place of its row in `tables`.

uniform vec3 size;         // (z, y, x) in voxels
uniform sampler2D tables;  // red, green, blue and opacity
uniform vec3 to_view[3];   // from a gradient by index to one by length, forward first

// The texture unit interpolates linearly, and repeats the outermost voxels.
float fetch(sampler3D voxels, vec3 point) {
    return texture3D(voxels, ((point + 0.5) / size).zyx).r;
}

// Catmull-Rom's two inner weights are positive, so one linear fetch serves both: 27 fetches in place of 64.
float cubic_row(sampler3D voxels, float z, float y, vec3 xs, vec3 weights) {
    vec3 row = vec3(fetch(voxels, vec3(z, y, xs[0])), fetch(voxels, vec3(z, y, xs[1])), fetch(voxels, vec3(z, y, xs[2])));
    return dot(row, weights);
}

float cubic_plane(sampler3D voxels, float z, mat3 places, mat3 weights) {
    return weights[1][0] * cubic_row(voxels, z, places[1][0], places[2], weights[2])
         + weights[1][1] * cubic_row(voxels, z, places[1][1], places[2], weights[2])
         + weights[1][2] * cubic_row(voxels, z, places[1][2], places[2], weights[2]);
}

float cubic(sampler3D voxels, vec3 below, vec3 f) {
    vec3 bend = -0.5 * f * (1.0 - f), inner = 1.0 - bend;
    mat3 places = transpose(mat3(below - 1.0, below + (f + bend * (1.0 - 3.0 * f)) / inner, below + 2.0));
    mat3 weights = transpose(mat3(bend * (1.0 - f), inner, bend * f));
    return weights[0][0] * cubic_plane(voxels, places[0][0], places, weights)
         + weights[0][1] * cubic_plane(voxels, places[0][1], places, weights)
         + weights[0][2] * cubic_plane(voxels, places[0][2], places, weights);
}

// `how` is a constant, so the driver keeps only one of these.
float value_by(int how, sampler3D voxels, vec3 point) {
    point = clamp(point, vec3(0.0), size - 1.0);
    if (how == NEAREST) return fetch(voxels, floor(point + 0.5));
    if (how == COSINE) return fetch(voxels, floor(point) + 0.5 - 0.5 * cos(radians(180.0) * fract(point)));
    if (how == CUBIC) return cubic(voxels, floor(point), fract(point));
    return fetch(voxels, point);
}

float value_at(sampler3D voxels, vec3 point) {
    return value_by(INTERPOLATION, voxels, point);
}

float table_entry(vec4 map, float value) {
    return clamp(value * map.x + map.y, 0.0, TABLE_SIZE - 1.0);
}

vec4 look_up(vec4 map, float entry) {
    return texture2D(tables, vec2((floor(entry + 0.5) + 0.5) / TABLE_SIZE, map.w));
}

// The cosine between the view and one voxel's central differences, times its weight; and the weight.
vec2 voxel_facing(sampler3D voxels, vec4 map, vec3 voxel) {
    vec2 unit = vec2(1.0, 0.0);
    vec3 gradient = map.x * vec3(
        fetch(voxels, voxel + unit.xyy) - fetch(voxels, voxel - unit.xyy),
        fetch(voxels, voxel + unit.yxy) - fetch(voxels, voxel - unit.yxy),
        fetch(voxels, voxel + unit.yyx) - fetch(voxels, voxel - unit.yyx));
    vec3 seen = vec3(dot(to_view[0], gradient), dot(to_view[1], gradient), dot(to_view[2], gradient));
    float faint = FAINT * FAINT, total = dot(seen, seen) + faint;
    return vec2(sqrt((seen.x * seen.x + faint) / total), 1.0) * min(total, faint * TRUSTED * TRUSTED);
}

float facing(sampler3D voxels, vec4 map, vec3 point) {
    point = clamp(point, vec3(0.0), size - 1.0);
    vec2 sum = vec2(0.0);
    for (int i = 0; i < 8; i++) {
        vec3 upper = mod(floor(float(i) / vec3(4.0, 2.0, 1.0)), 2.0);
        vec3 shares = mix(1.0 - fract(point), fract(point), upper);
        sum += shares.x * shares.y * shares.z * voxel_facing(voxels, map, floor(point) + upper);
    }
    return sum.x / sum.y;
}
