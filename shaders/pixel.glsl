// Mixing channels, and the fragment shader's entry. composite.glsl, project.glsl or layers.glsl follows, with `cast_ray`.

uniform vec3 lattice;  // the fragment (i, j) is the pixel lattice.xy + lattice.z * (i, j)

vec4 joined(vec4 sum, vec4 channel) {
    return vec4(sum.rgb + channel.rgb, sum.a + channel.a - sum.a * channel.a);
}

// With the colour scaled by the opacity. The tables hold it so already, unless the channels are parts of one colour.
vec4 finished(vec4 sum) {
    return TRUE_COLOR == 1 ? vec4(sum.rgb * sum.a, sum.a) : sum;
}

vec4 cast_ray(vec2 pixel);

void main() {
    vec4 color = cast_ray(lattice.xy + lattice.z * floor(gl_FragCoord.xy));
    if (NORMALIZE == 1) color.rgb /= max(max(color.r, color.g), max(color.b, 1.0));
    gl_FragColor = color;
}
