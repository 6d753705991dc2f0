from voxkit.cli import run

run()
