"""What the user asks for, as plain values: looks, cameras, keyframes and scene files."""
