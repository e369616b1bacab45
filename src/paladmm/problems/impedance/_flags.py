"""The command-line flags for a tank's files."""

from paladmm.base._flags import Flag, Use

_PROTOCOLS = "adjacent, opposite, skip-N, DRIVEN/READ or kuopio"
_PLACES = "top (the default), left, bottom, right or degrees"

FLAGS = [
    Flag("protocol", Use.READING, f"if it has no patterns: {_PROTOCOLS}", {"metavar": "NAME"}),
    Flag("clockwise", Use.READING, "the file's electrodes count that way round"),
    Flag("first", Use.READING, f"of the file's first electrode: {_PLACES}", {"metavar": "PLACE"}),
    Flag("classes", Use.DECIDING, "write each pixel's class", part="physics"),
]
