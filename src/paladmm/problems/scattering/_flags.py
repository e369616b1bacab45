"""The command-line flags for a microwave rig's files."""

from paladmm.base._flags import Flag, Use

FLAGS = [
    Flag("antennas", Use.READING, "for Touchstone: each port's x and y, in m", {"metavar": "FILE"}),
    Flag("plane_waves", Use.READING, "each source sends one towards the origin"),
]
