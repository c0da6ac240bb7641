# A dry run of a lab of USRPs through the real libuhd, with no hardware and nothing on the air:
#
#   aoi-testbed stand-in experiments/labs/usrp-stand-ins.yaml
#   aoi-testbed run experiments/over-the-air.yaml --lab experiments/labs/usrp-stand-ins.yaml

radio:
  driver: uhd
  uplink: 908 MHz
  downlink: 922 MHz

agents:
  base:
    roles: [base]
    radio: {args: "type=soapy,driver=aoi_stand_in,serial=base,model=b210", tx_gain: 60 dB}
  nodes:
    roles: [source, destination]
    radio: {args: "type=soapy,driver=aoi_stand_in,serial=nodes,model=n210", tx_gain: 0 dB}
