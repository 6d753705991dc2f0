// From a pixel to its ray, as in rendering/cpu/march.py. Vectors are (z, y, x) in voxels.

uniform vec3 origins[3];     // at the picture's centre, and its change with each pixel to the right and down
uniform vec3 directions[3];  // the same for one step, before it is shortened by the slant
uniform float slant;         // the tangent of one pixel's angle; 0 for parallel rays
uniform vec4 planes[22];     // six faces and up to 16 cuts: a point is inside where (z, y, x, 1) . plane >= 0
uniform vec2 centre;         // of the picture, in pixels
uniform float jitter;        // 0 or 1

struct Ray {
    vec3 start;
    vec3 stride;
    float last;  // the number of its last step, negative if it has none
};

// (49471 x + 37345 y) mod 65536, as a share. Taken a byte at a time, it is exact in floats.
float offset(vec2 pixel) {
    vec2 factors = vec2(49471.0, 37345.0) / 65536.0;
    vec2 high = floor(pixel / 256.0);
    vec2 parts = fract((pixel - 256.0 * high) * factors) + fract(high * fract(256.0 * factors));
    return fract(parts.x + parts.y);
}

// From the camera on.
Ray through(vec2 pixel) {
    vec2 across = pixel - centre;
    vec3 origin = origins[0] + across.x * origins[1] + across.y * origins[2];
    vec3 stride = directions[0] + across.x * directions[1] + across.y * directions[2];
    return Ray(origin, stride / sqrt(1.0 + dot(across, across) * slant * slant), 0.0);
}

// From where it enters the planes on.
Ray aim(vec2 pixel) {
    Ray whole = through(pixel);
    vec3 origin = whole.start, stride = whole.stride;
    float enter = 0.0, leave = 1e30;
    for (int i = 0; i < 22; i++) {
        float height = dot(planes[i], vec4(origin, 1.0)), rate = dot(planes[i].xyz, stride);
        if (rate > 0.0) enter = max(enter, -height / rate);
        else if (rate < 0.0) leave = min(leave, -height / rate);
        else if (height < 0.0) leave = -1.0;
    }
    enter += jitter * offset(pixel) * clamp(leave - enter, 0.0, 1.0);
    return Ray(origin + enter * stride, stride, leave >= enter ? floor(min(leave - enter + 1e-3, 4e6)) : -1.0);
}

vec3 along(Ray ray, float steps) {
    return ray.start + steps * ray.stride;
}
