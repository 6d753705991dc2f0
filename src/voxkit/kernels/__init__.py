"""The jit decorator and the vector-lane type that every hot loop is written with."""
