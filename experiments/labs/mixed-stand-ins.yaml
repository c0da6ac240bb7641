# A dry run of a USRP as the base radio, and a Pluto for the nodes:
#
#   aoi-testbed stand-in experiments/labs/mixed-stand-ins.yaml
#   aoi-testbed run experiments/over-the-air.yaml --lab experiments/labs/mixed-stand-ins.yaml

radio:
  uplink: 908 MHz
  downlink: 922 MHz

agents:
  base:
    roles: [base]
    radio:
      driver: uhd
      args: "type=soapy,driver=aoi_stand_in,serial=base,model=b210"
      tx_gain: 60 dB
  nodes:
    roles: [source, destination]
    radio: {uri: "ip:127.0.0.1:30442"}
