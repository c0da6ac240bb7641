# Two USRPs on one machine: a B210 on USB as the base radio, and an N210 on Ethernet that plays
# every source and destination. docs/usrp-bring-up.md shows the wiring.

radio:
  driver: uhd
  # Licence-free in the Americas only. Choose frequencies that are lawful where you are.
  uplink: 908 MHz
  downlink: 922 MHz
  reference: internal    # or external, if both get one 10 MHz and one PPS; or gpsdo

hosts:
  bench: {address: bench.example.org, ssh_user: lab}

agents:
  base:
    host: bench
    roles: [base]
    radio: {args: "type=b200,serial=replace-with-its-serial", tx_gain: 50 dB}
  nodes:
    host: bench
    roles: [source, destination]
    radio: {args: "type=usrp2,addr=192.168.10.2", tx_gain: 0 dB}
