from voxkit.rendering.cpu.backend import CpuBackend


def frame_of(timeline, number):
    return CpuBackend(timeline.prepared).picture(timeline.look(number), timeline.camera(number), timeline.scene.size)
