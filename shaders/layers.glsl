// Layers, cuts and light, as in rendering/cpu/march_layers.py and segments.py, but with no leaps.
//
// EACH_FIELD(DO) is DO(number, values, shape, labels, has_labels, layer, interpolation, shaded, true_color, ends_layer).
// EACH_REGION(DO) is DO(number, first_plane, stop_plane, layer, keeps, has_faces, is_box).

uniform sampler2D integrals;  // for each field, the sum of optical depths up to an entry, and the depth at it
uniform sampler3D light;      // the shares of the sun and the sky
uniform vec3 light_size;
uniform vec3 light_last;
uniform vec4 to_cell[3];
uniform vec3 from_view[3];
uniform vec3 toward[2];

const float FAR = 1e30;

vec2 spans[REGIONS];
float earlier[FIELDS];
vec4 gradients[FIELDS];  // the mean one of the matter so far, and its weight
vec2 lights_so_far[FIELDS];
float clear;             // the share of light that comes through what lies before
bool behind[LAYERS], ahead[LAYERS], faces[LAYERS];

vec2 span_of(int first, int stop, vec3 origin, vec3 stride) {
    float enter = -FAR, leave = FAR;
    for (int i = first; i < stop; i++) {
        float height = dot(sides[i], vec4(origin, 1.0)), rate = dot(sides[i].xyz, stride);
        if (rate > 0.0) enter = max(enter, -height / rate);
        else if (rate < 0.0) leave = min(leave, -height / rate);
        else if (height < 0.0) leave = -FAR;
    }
    return leave <= enter ? vec2(-FAR) : vec2(enter, leave);
}

// Sets `behind`, `ahead` and `faces`, and returns the next place where they change.
float layers_at(float steps) {
    float change = FAR;
    bool before, after;
    for (int i = 0; i < LAYERS; i++) { behind[i] = true; ahead[i] = true; faces[i] = false; }
#define CROSS(n, first, stop, layer, keeps, has_faces, is_box) before = (spans[n].x < steps && steps <= spans[n].y) == keeps; after = (spans[n].x <= steps && steps < spans[n].y) == keeps; behind[layer] = behind[layer] && before; ahead[layer] = ahead[layer] && after; faces[layer] = faces[layer] || (has_faces && !before); change = min(change, spans[n].x > steps ? spans[n].x : spans[n].y > steps ? spans[n].y : FAR);
    EACH_REGION(CROSS)
    return change;
}

float index_of(float entry) {
    return floor(clamp(entry, 0.0, TABLE_SIZE - 1.0));
}

// The rows of `tables` are the fields' colours, then their faces.
vec4 color_at(int row, float entry) {
    return texture2D(tables, vec2((index_of(entry) + 0.5) / TABLE_SIZE, (float(row) + 0.5) / float(2 * FIELDS)));
}

vec2 integral_at(int field, float entry) {
    float index = index_of(entry);
    vec2 found = texture2D(integrals, vec2((index + 0.5) / TABLE_SIZE, (float(field) + 0.5) / float(FIELDS))).rg;
    return vec2(found.x + found.y * (entry - index), found.y);
}

float label_at(sampler3D labels, vec3 point) {
    point = clamp(point, vec3(0.0), size - 1.0);
    float numbers[8], weights[8], best = 0.0, most = -1.0;
    for (int i = 0; i < 8; i++) {
        vec3 upper = mod(floor(float(i) / vec3(4.0, 2.0, 1.0)), 2.0);
        vec3 shares = mix(1.0 - fract(point), fract(point), upper);
        numbers[i] = floor(fetch(labels, floor(point) + upper) * 65535.0 + 0.5);
        weights[i] = shares.x * shares.y * shares.z;
    }
    for (int i = 0; i < 8; i++) {
        float votes = 0.0;
        for (int j = 0; j < 8; j++) votes += numbers[i] == numbers[j] ? weights[j] : 0.0;
        if (numbers[i] > 0.0 && votes > most) { best = numbers[i]; most = votes; }
    }
    return max(best - (FIRST_LABEL - 1.0), 0.0);
}

vec3 gradient_at(sampler3D voxels, vec3 point) {
    point = clamp(point, vec3(0.0), size - 1.0);
    vec2 unit = vec2(1.0, 0.0);
    return vec3(
        fetch(voxels, point + unit.xyy) - fetch(voxels, point - unit.xyy),
        fetch(voxels, point + unit.yxy) - fetch(voxels, point - unit.yxy),
        fetch(voxels, point + unit.yyx) - fetch(voxels, point - unit.yyx));
}

// The factor on a colour and the highlight to add.
vec2 shade(vec3 point, vec3 gradient) {
    vec3 outward = -vec3(dot(to_view[0], gradient), dot(to_view[1], gradient), dot(to_view[2], gradient));
    float shorter = inversesqrt(dot(outward, outward) + FAINT * FAINT);
    float cosine = sqrt(outward.x * outward.x + FAINT * FAINT) * shorter;
#if SOFT
    vec3 away = vec3(dot(from_view[0], outward), dot(from_view[1], outward), dot(from_view[2], outward));
    vec4 place = vec4(point, 1.0);
    vec3 cell = vec3(dot(to_cell[0], place), dot(to_cell[1], place), dot(to_cell[2], place));
    cell += away * SHADOW_BIAS * (1.0 - FAINT * shorter) * inversesqrt(dot(away, away) + 1e-30);
    vec2 shares = texture3D(light, ((clamp(cell, vec3(0.0), light_last) + 0.5) / light_size).zyx).rg;
    vec3 normal = vec3(-cosine, outward.yz * shorter);
    float lit = SKY * shares.y * (0.7 + 0.3 * cosine) + SUN * shares.x * max(dot(toward[0], normal), 0.0);
    return vec2(lit, GLEAM * shares.x * pow(max(dot(toward[1], normal), 1e-3), 16.0));
#else
    return vec2(AMBIENT + DIFFUSE * cosine, SPECULAR * pow(max(cosine, 1e-3), 16.0));
#endif
}

// What is being added up at one place of the ray.
vec4 total, layer_sum;
vec3 lights;  // the factor and the highlight, each times its opacity; and the opacity

void join(vec3 color, float opacity, vec2 lit, bool true_color) {
    layer_sum += vec4(true_color ? color : color * opacity, (1.0 - layer_sum.a) * opacity);
    lights += opacity * vec3(lit, 1.0);
}

void end_layer(bool true_color) {
    vec2 lit = lights.xy / max(lights.z, 1e-20);
    vec4 front = vec4(layer_sum.rgb * lit.x * (true_color ? layer_sum.a : 1.0) + lit.y * layer_sum.a, layer_sum.a);
    total = front + (1.0 - front.a) * total;
    layer_sum = vec4(0.0);
    lights = vec3(0.0);
}

void segment(int n, sampler3D values, sampler3D shape, sampler3D labels, bool has_labels, bool inside, int how, bool shaded, bool true_color, vec3 point, vec3 stride, float len) {
    float entry = value_by(how, values, point) * maps[n].x + maps[n].y + 0.5;
    float before = how == NEAREST ? entry : earlier[n], change = entry - before;
    earlier[n] = entry;
    float weight = gradients[n].w * (1.0 - FADING * len);
    gradients[n].w = 0.0;
    if (!inside || len == 0.0) return;
    bool changes = abs(change) > 1.0 && index_of(entry) != index_of(before);
    vec2 sum = integral_at(n, entry);
    float depth = max(changes ? (sum.x - integral_at(n, before).x) / change : sum.y, 0.0) * len;
    if (depth == 0.0 && !true_color) return;
    float front = clamp(before, limits[n].y, limits[n].z), share = 1.0 / (2.0 + 0.5 * depth);
    float middle = mix(front, clamp(entry, limits[n].y, limits[n].z), share);
    vec3 place = point - stride * len * (1.0 - clamp(changes ? (middle - before) / change : share, 0.0, 1.0));
    if (has_labels) {
        middle = label_at(labels, place);
        if (middle == 0.0) return;
    }
    vec2 lit = vec2(1.0, 0.0);
    float opacity = 1.0 - exp(-depth), added = opacity * clear * clear;
    if (depth > 0.0 && (shaded || SOFT == 1)) {
        float part = max(added / (weight + added + 1e-30) - NEGLIGIBLE, 0.0) / (1.0 - NEGLIGIBLE);
        gradients[n] = vec4(weight > 0.0 ? gradients[n].xyz : vec3(0.0), weight + added);
        if (part > 0.0) {
            if (shaded) gradients[n].xyz = mix(gradients[n].xyz, gradient_at(shape, place), part);
            lights_so_far[n] = shade(place, gradients[n].xyz * limits[n].x);
        }
        lit = lights_so_far[n];
    }
    join(color_at(n, middle).rgb, opacity, lit, true_color);
}

void face(int n, sampler3D values, sampler3D labels, bool has_labels, int how, bool true_color, vec3 point) {
    vec4 color = color_at(FIELDS + n, value_by(how, values, point) * maps[n].z + maps[n].w + 0.5);
    if (has_labels) {
        float entry = label_at(labels, point);
        color = vec4(color_at(n, entry).rgb, entry > 0.0 ? color.a : 0.0);
    }
    join(color.rgb, color.a, vec2(1.0, 0.0), true_color);
}

vec4 cast_ray(vec2 pixel) {
    Ray ray = through(pixel);
    float begin = FAR, end = -FAR;
#define SPAN(n, first, stop, layer, keeps, has_faces, is_box) spans[n] = span_of(first, stop, ray.start, ray.stride); if (is_box && spans[n].y > -FAR) { begin = min(begin, spans[n].x); end = max(end, spans[n].y); }
    EACH_REGION(SPAN)
    if (end <= 0.0) return vec4(0.0);
    begin = max(begin, 0.0);
    float zero = begin - jitter * offset(pixel), steps = begin - zero, len = 0.0, change = -FAR;
    for (int i = 0; i < REGIONS; i++) spans[i] -= zero;
    for (int i = 0; i < FIELDS; i++) { earlier[i] = 0.0; gradients[i] = vec4(0.0); lights_so_far[i] = vec2(0.0); }
    end = min(end - zero, 4e6);
    vec4 color = vec4(0.0);
    layer_sum = vec4(0.0);
    lights = vec3(0.0);
    while (steps <= end && color.a < 1.0 - CLEAR_ENOUGH) {
        bool crosses = steps >= change, any_ahead = false;
        if (crosses) change = layers_at(steps);
        vec3 point = ray.start + ray.stride * zero + ray.stride * steps;
        total = vec4(0.0);
        clear = 1.0 - color.a;
#define SEGMENT(n, values, shape, labels, has_labels, layer, how, shaded, true_color, ends) segment(n, values, shape, labels, has_labels, behind[layer], how, shaded, true_color, point, ray.stride, len); if (ends) end_layer(true_color);
        EACH_FIELD(SEGMENT)
        color += (1.0 - color.a) * total;
        float added = total.a;
        if (crosses) {
            total = vec4(0.0);
#define FACE(n, values, shape, labels, has_labels, layer, how, shaded, true_color, ends) if (faces[layer] && ahead[layer]) face(n, values, labels, has_labels, how, true_color, point); if (ends) end_layer(true_color);
            EACH_FIELD(FACE)
            color += (1.0 - color.a) * total;
            added += (1.0 - added) * total.a;
        }
        if (color.a > NEARLY_OPAQUE && added > DENSE) color /= color.a;
        for (int i = 0; i < LAYERS; i++) { behind[i] = ahead[i]; any_ahead = any_ahead || ahead[i]; }
        float next = any_ahead ? min(floor(steps) + 1.0, change) : change;
        len = min(next - steps, 1.0);
        steps = next;
    }
    return color;
}
