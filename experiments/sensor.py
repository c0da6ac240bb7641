"""A made-up thermometer and its display, on either side of the testbed. See live-sensor.yaml."""

import argparse
import math
import select
import socket
import struct
import time
from contextlib import suppress

READING = struct.Struct(">df")  # when it was taken, and degrees Celsius
PERIOD = 0.2  # seconds
PATIENCE = 5  # seconds without a delivery, after which the run is taken to be over


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=int, default=9001, help="the route's `listen` port")
    parser.add_argument("--display", type=int, default=9101, help="the route's `deliver` port")
    options = parser.parse_args()

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp, suppress(KeyboardInterrupt):
        udp.bind(("127.0.0.1", options.display))
        due, end = 0.0, math.inf
        while (now := time.time()) < end:
            if now >= due:
                udp.sendto(READING.pack(now, 21 + math.sin(now / 5)), ("127.0.0.1", options.source))
                due = now + PERIOD
            if select.select([udp], [], [], due - now)[0]:
                taken, celsius = READING.unpack(udp.recv(READING.size))
                print(f"{celsius:.2f} C, taken {time.time() - taken:.3f} s ago", flush=True)
                end = now + PATIENCE


if __name__ == "__main__":
    main()
