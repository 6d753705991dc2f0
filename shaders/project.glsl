// The modes `maximum`, `mean` and `opacity`: each channel gives one table entry for the whole ray.

#if MODE == MAXIMUM
float projected(sampler3D voxels, vec4 map, Ray ray) {
    float best = 0.0;
    for (float steps = 0.0; steps <= ray.last; steps++) {
        best = max(best, table_entry(map, value_at(voxels, along(ray, steps))));
    }
    return best;
}

#elif MODE == MEAN
float projected(sampler3D voxels, vec4 map, Ray ray) {
    // Summing differences keeps the digits of small values on a large offset.
    float first = value_at(voxels, ray.start), sum = 0.0;
    for (float steps = 1.0; steps <= ray.last; steps++) sum += value_at(voxels, along(ray, steps)) - first;
    return table_entry(map, first + sum / (ray.last + 1.0));
}

#else
uniform float translucency;  // for one step
uniform float deepest;       // the first depth, in steps, that no longer counts

const float taps[TAP_COUNT] = float[TAP_COUNT](TAPS);  // the Gaussian along the ray

float entry_at(sampler3D voxels, vec4 map, Ray ray, float steps) {
    float entry = table_entry(map, value_at(voxels, along(ray, min(steps, ray.last))));
    return entry > 0.5 ? entry : 0.0;
}

// Opacity tracing: from the first smoothed value above the threshold on, a mean whose weights fade with depth.
float projected(sampler3D voxels, vec4 map, Ray ray) {
    float history[TAP_COUNT];
    float first = entry_at(voxels, map, ray, 0.0), lag = float(TAP_COUNT / 2);
    for (int tap = 0; tap < TAP_COUNT; tap++) history[tap] = first;
    float sum = 0.0, weights = 0.0, weight = 1.0, depth = 0.0;
    for (float steps = 0.0; steps <= ray.last + lag && depth < deepest; steps++) {
        for (int tap = TAP_COUNT - 1; tap > 0; tap--) history[tap] = history[tap - 1];
        history[0] = entry_at(voxels, map, ray, steps);
        float smoothed = 0.0;
        for (int tap = 0; tap < TAP_COUNT; tap++) smoothed += taps[tap] * history[tap];
        if (steps >= lag && (depth > 0.0 || smoothed > map.z)) {
            sum += weight * smoothed;
            weights += weight;
            weight *= translucency;
            depth++;
        }
    }
    return sum / max(weights, 1.0);
}
#endif

vec4 cast_ray(vec2 pixel) {
    Ray ray = aim(pixel);
    if (ray.last < 0.0) return vec4(0.0);
    vec4 sum = vec4(0.0);
#define ADD(voxels, map) sum = joined(sum, look_up(map, projected(voxels, map, ray)));
    EACH_CHANNEL(ADD)
    return finished(sum);
}
