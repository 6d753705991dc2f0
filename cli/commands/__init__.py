"""One module for each command. The summaries stand here too, so that listing the commands imports none of them."""

SUMMARIES = {
    "align": "Bring the slices of a stack into line.",
    "archive": "Archive a whole folder, so that every byte can be restored.",
    "clean": "Repair hot, dead and missing pixels.",
    "compare": "Try codecs and settings on a sample of a stack, and show what each does to it.",
    "compress": "Compress a stack into a store.",
    "decompress": "Write a store, or any volume, as an ordinary file.",
    "demo": "Make a sample stack, compress it, verify it and fly around it.",
    "info": "Show a volume's shape, spacing and size, or what an archive holds.",
    "render": "Render a picture or a fly-around, with no display.",
    "restore": "Restore the files of an archive, byte for byte.",
    "serve": "Show volumes as plain OME-Zarr over HTTP, for Fiji, napari and Neuroglancer.",
    "slices": "Draw three planes through a point, a montage, or a movie through the stack.",
    "verify": "Check and decode all of a store or an archive, and list all damage.",
    "view": "Look at a volume in a window, and set up a movie of it.",
    "warmup": "Compile the kernels now, so that later runs start at once.",
    "wavelets": "Rank the 4-tap wavelets, for compress --variant.",
}
