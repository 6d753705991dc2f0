from voxkit.cli import main

main()
