"""From a scene and a volume to the tables and rays that the CPU and the GPU both start from."""
