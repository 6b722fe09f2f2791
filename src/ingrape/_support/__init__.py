"""Text, memory, files and pytrees. Nothing here knows any physics."""
