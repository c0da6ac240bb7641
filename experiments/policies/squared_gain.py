"""A policy of your own: return one weight per source, and the K largest transmit.

Without the @njit line this is plain Python, which may use any library but runs far slower.
"""

from numba import njit


@njit
def weights(view):
    gain = view.destination_age - view.source_age  # slots of age that a delivery would remove
    reliability = view.uplink_reliability * view.downlink_reliability
    return view.priority * reliability * gain**2
