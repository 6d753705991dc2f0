name: voxkit
display_name: voxkit
contributions:
  commands:
    - id: voxkit.get_reader
      title: Open a voxkit store
      python_name: voxkit.plugins.napari:get_reader
  readers:
    - command: voxkit.get_reader
      filename_patterns: ["*.zarr", "*.h5", "*.hdf5"]
      accepts_directories: true
