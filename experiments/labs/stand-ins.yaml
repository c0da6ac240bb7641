# A dry run of the two-Pluto lab, with no hardware and nothing on the air:
#
#   aoi-testbed stand-in experiments/labs/stand-ins.yaml
#   aoi-testbed run experiments/over-the-air.yaml --lab experiments/labs/stand-ins.yaml

radio:
  uplink: 908 MHz
  downlink: 922 MHz

agents:
  base:
    roles: [base]
    radio: {uri: "ip:127.0.0.1:30441"}
  nodes:
    roles: [source, destination]
    radio: {uri: "ip:127.0.0.1:30442"}
