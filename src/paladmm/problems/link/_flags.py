"""The link's command-line flags."""

from paladmm.base._flags import Flag, Use

FLAGS = [
    Flag("pilots", Use.RECEIVING, "symbols that were sent, anywhere in it", {"metavar": "FILE"}),
    Flag("keep_all", Use.RECEIVING, "the symbols before the pilots too", needs="pilots"),
    Flag("sample_rate", Use.RECEIVING, "if the file has none", {"type": float, "metavar": "HZ"}),
    Flag("bits", Use.DECIDING, "write hard decisions, as bits", part="prior"),
    Flag("bit_map", Use.DECIDING, "for --bits (own)", {"choices": ["own", "opticommpy"]}, "bits"),
]
