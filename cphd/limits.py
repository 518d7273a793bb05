"""Sizes past which input is refused at once, because it is far more likely a slip than a wish."""

MAX_SCANS = 2_000_000  # in one file, or skipped by one online step
MAX_DETECTIONS_PER_SCAN = 1_000_000
MAX_DETECTIONS = 50_000_000  # in one file
MAX_GROUPS = 10_000
MAX_LAG = 1_000  # scans; each scan's work grows with it
MAX_PARTICLES = 20_000_000
MAX_TARGETS = 1_000_000  # the top of the cardinality's support

TOO_MANY_TARGETS = f"more than the limit of {MAX_TARGETS:,} targets; lower the initial, birth or spawn rates"
