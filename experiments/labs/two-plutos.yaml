# The smallest lab: two Plutos on the USB of one machine. One is the base radio, and the other
# plays every source and destination. docs/bring-up.md shows the wiring.

radio:
  # Licence-free in the Americas only. Choose frequencies that are lawful where you are.
  uplink: 908 MHz
  downlink: 922 MHz
  tx_gain: -30 dB
  rx_gain: 40 dB

hosts:
  bench: {address: bench.example.org, ssh_user: lab}

agents:
  base:
    host: bench
    roles: [base]
    radio: {serial: replace-with-first-serial}    # `aoi-testbed radios` prints them
  nodes:
    host: bench
    roles: [source, destination]
    radio: {serial: replace-with-second-serial}
