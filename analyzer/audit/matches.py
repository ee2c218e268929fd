"""Input and the output that it was paired with, as rows of a NumPy array, whether the judge paired them or not."""

import numpy as np

from analyzer.audit.judge import Judgement
from analyzer.audit.model import TO_CAN
from dissectors.streams.bulk.arrays import Array

#: `time`, `began` and the input's place are as in `ExpectedOutput`, and `came` is when the output ended. The output's
#: place is in the bytes of the reads, or in the rows of the frames.
MATCH = np.dtype(
    [(name, float) for name in ("time", "began", "came")]
    + [(name, np.intp) for name in ("input_start", "input_end", "output_start", "output_end")]
)
NO_MATCHES = np.zeros(0, MATCH)


def matches_of(judgement: Judgement, way: str, read_size: int) -> Array:
    """What came out in order. `read_size` is the size of all the reads, of which the judge may pass over the first."""
    alignment, arrived = judgement.ways[way].alignment, judgement.ways[way].arrived
    pairs = zip(alignment.expected, alignment.spans, strict=True)
    matches = np.array([(i.time, i.began, arrived[i], *i.place, *span) for i, span in pairs if span], MATCH)
    if way == TO_CAN:
        pieces = np.searchsorted(alignment.output.starts, matches["output_start"])
        matches["output_start"] = np.array(judgement.received, np.intp)[pieces]
        matches["output_end"] = matches["output_start"] + 1
    else:
        for name in ("output_start", "output_end"):
            matches[name] += read_size - len(alignment.output.data)
    return matches
