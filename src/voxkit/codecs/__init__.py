"""The brick container and its codecs. Nothing here touches a file."""
