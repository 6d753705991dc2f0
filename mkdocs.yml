site_name: voxkit
strict: true
exclude_docs: "hooks.py"
hooks: [docs/hooks.py]
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:RuntimeDocstrings]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}  # tests/api checks them against the signatures
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature: false
            heading_level: 3
nav:
  - index.md
  - Three jobs:
      - guide/free-a-disk.md
      - guide/photographs-to-solid.md
      - guide/time-lapse.md
  - Guide:
      - guide/compress.md
      - guide/serve.md
      - guide/write.md
      - guide/archive.md
      - guide/lossy.md
      - guide/align.md
      - guide/clean.md
      - guide/mri-ct.md
      - guide/fly-around.md
      - guide/figures.md
      - guide/preview.md
      - guide/large-volumes.md
      - guide/safety.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/file-formats.md
      - reference/rendering.md
      - reference/classic.md
      - reference/benchmarks.md
      - reference/limits.md
  - Format:
      - format/stores.md
      - format/lossless.md
      - format/progressive.md
      - format/subband.md
      - format/classic.md
      - format/archives.md
  - Internals:
      - internals/architecture.md
      - internals/methods.md
      - internals/raycasting.md
      - internals/fuzzing.md
