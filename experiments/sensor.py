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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=int, default=9001, help="the route's `listen` port")
    parser.add_argument("--display", type=int, default=9101, help="the route's `deliver` port")
    parser.add_argument("--count", type=int, default=math.inf, help="stop after so many arrive")
    options = parser.parse_args()

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp, suppress(KeyboardInterrupt):
        udp.bind(("127.0.0.1", options.display))
        due, shown = 0.0, 0
        while shown < options.count:
            if (now := time.time()) >= due:
                udp.sendto(READING.pack(now, 21 + math.sin(now / 5)), ("127.0.0.1", options.source))
                due = now + PERIOD
            if select.select([udp], [], [], due - now)[0]:
                taken, celsius = READING.unpack(udp.recv(READING.size))
                print(f"{celsius:.2f} C, taken {time.time() - taken:.3f} s ago", flush=True)
                shown += 1


if __name__ == "__main__":
    main()
