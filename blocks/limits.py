"""Limits on input, far above real use. They turn a damaged or hostile file into a quick message."""

LINE_BYTES = 1 << 26
"""One line of text. COLMAP keeps all features of a photo on one."""
TITLE_LINES = 200
"""Title rows and comments above a table's header."""
COLUMNS = 1000
CELL_LINES = 50
"""The lines of one quoted cell."""
SETTINGS_BYTES = 1 << 28
"""block.toml, which may hold a camera for each photo."""
SIDE_BYTES = 1 << 28
"""A side file, which is read whole."""
JSON_BYTES = 1 << 32
XML_DEPTH = 64
EXPANSION = 200
"""How many times its own size a compressed file may unpack to, beyond the first 16 MB. Real ones stay under 20."""
PIXELS = 2_000_000_000
"""In a photo. A film of 23 cm that is scanned at 7 µm has half as many."""
ROWS = 2**31 - 1
"""Photos or points, whose indices have 32 bits; also the bytes of all their names."""
MAGNITUDE = 1e30
"""Any number. Squares and weights of larger ones overflow."""
